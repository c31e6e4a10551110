// node bench/scale.mjs [growth] [huge], after `npm run build`: time and memory at ten times the size,
// and a merge of more than the machine's memory, for which it needs 1.4 times that in free disk.
import {
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  rmSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { root } from '../scripts/project.mjs';
import { checkChoices, hardware, median, timeCli } from './measure.mjs';
import { CACHE, family, manyTensors } from './models.mjs';
import { markdownTable } from './page.mjs';
import { valuesOf } from './safetensors.mjs';
import { memory, time, times } from './speed.mjs';

const FOLDER = join(CACHE, 'scale');
const OUT = join(FOLDER, 'out');
const SAMPLE = join(root, 'media', 'sample', 'faded');

function merging(base, experts, method = 'ties', ...flags) {
  return ['merge', '--method', method, '--base', base, ...experts, ...flags, '--out', OUT];
}

/** The sample's test images and labels, repeated to this many rows. */
function rows(count) {
  const folder = join(FOLDER, `rows-${count}`);
  mkdirSync(folder, { recursive: true });
  for (const [name, start] of [
    ['test-images-idx3-ubyte', 16],
    ['test-labels-idx1-ubyte', 8],
  ]) {
    const file = gunzipSync(readFileSync(join(SAMPLE, `${name}.gz`)));
    const body = Buffer.alloc(
      (count * (file.length - start)) / file.readUInt32BE(4),
      file.subarray(start),
    );
    file.writeUInt32BE(count, 4);
    writeFileSync(join(folder, name), Buffer.concat([file.subarray(0, start), body]));
  }
  return folder;
}

function sentences(count) {
  const path = join(FOLDER, `${count}.jsonl`);
  const words = ['a', 'b', 'c', 'ab', 'dab'];
  const lines = Array.from({ length: count }, (_, row) =>
    JSON.stringify({ text: words.map((_, at) => words[(row >> at) % 5]).join(' ') }),
  );
  writeFileSync(path, lines.join('\n'));
  return path;
}

const DENSITY = ['--set', 'density=0.5'];
const GROWTH = {
  'Weights: TIES, 0.05 B and 0.49 B': (scale) => {
    const { base, experts } = family(scale === 1 ? 'tenth' : 'full');
    return merging(base, experts, 'ties', ...DENSITY);
  },
  'Weights: quantizing the same': (scale) => [
    'quantize',
    family(scale === 1 ? 'tenth' : 'full').base,
    '--method',
    'rtn',
    '--out',
    OUT,
  ],
  'Tensors: TIES, 10,000 and 100,000': (scale) =>
    merging(
      manyTensors(scale * 1e4, 0),
      [1, 2].map((seed) => manyTensors(scale * 1e4, seed)),
      'ties',
      ...DENSITY,
    ),
  'Experts: TIES, 3 and 30 of 0.05 B': (scale) => {
    const { base, experts } = family('tenth');
    return merging(base, Array(scale).fill(experts).flat(), 'ties', ...DENSITY);
  },
  'Experts: the plain median of the same': (scale) => {
    const { base, experts } = family('tenth');
    return merging(base, Array(scale).fill(experts).flat(), 'median');
  },
  'Rows: scoring 10,000 and 100,000 images': (scale) => [
    'evaluate',
    SAMPLE,
    '--data',
    rows(scale * 1e4),
  ],
  'Rows: scoring 10,000 and 100,000 texts': (scale) => [
    'evaluate',
    join(root, 'test', 'fixtures', 'parity', 'llama', 'base'),
    '--data',
    sentences(scale * 1e4),
  ],
};

function run(args) {
  rmSync(OUT, { recursive: true, force: true });
  return timeCli(...args);
}

function growth() {
  const lines = Object.entries(GROWTH).map(([title, argumentsFor]) => {
    const [usual, tenfold] = [1, 10].map((scale) => {
      const args = argumentsFor(scale);
      const runs = [run(args), run(args), run(args)];
      console.error(
        `${title}, at ${scale}×: ${runs.map(({ seconds }) => time(seconds)).join(', ')}`,
      );
      return {
        seconds: median(runs.map(({ seconds }) => seconds)),
        megabytes: Math.max(...runs.map(({ megabytes }) => megabytes)),
      };
    });
    return [
      title,
      `${time(usual.seconds)}, ${time(tenfold.seconds)}`,
      times(tenfold.seconds / usual.seconds),
      `${memory(usual.megabytes)}, ${memory(tenfold.megabytes)}`,
    ];
  });
  console.log(markdownTable(['Ten times the', 'Time', 'Ratio', 'Memory'], lines));
}

/** A prime, so that a value read from a wrong offset is a wrong value. */
const PERIOD = 1_000_003;
const COLUMNS = 65_536;

/** Small whole numbers, which bfloat16 adds exactly. */
const valueAt = (model, index) => ((((index % PERIOD) * (2 * model + 7)) % 1009) % 31) - 15;

function writeHuge(model, count) {
  const path = join(FOLDER, `huge-${model}`, 'model.safetensors');
  const json = JSON.stringify({
    weight: { dtype: 'BF16', shape: [count / COLUMNS, COLUMNS], data_offsets: [0, 2 * count] },
  }).padEnd(120);
  const header = Buffer.from(' '.repeat(8) + json);
  header.writeBigUInt64LE(BigInt(json.length));
  const floats = Float32Array.from({ length: PERIOD }, (_, index) => valueAt(model, index));
  const period = new Uint8Array(
    Uint16Array.from(new Uint32Array(floats.buffer), (bits) => bits >>> 16).buffer,
  );
  mkdirSync(dirname(path), { recursive: true });
  const file = openSync(path, 'w');
  writeSync(file, header);
  for (let left = 2 * count; left > 0;)
    left -= writeSync(file, period, 0, Math.min(left, period.length));
  closeSync(file);
  return path;
}

function huge() {
  const count = COLUMNS * Math.ceil(Math.max(4.4e9, (1.05 * totalmem()) / 4) / 2 / COLUMNS);
  const [base, ...experts] = [0, 1, 2, 3].map((model) => writeHuge(model, count));
  const places = Array.from(
    { length: 10_000 },
    (_, at) => count - 1 - Math.floor((at * count) / 10_000),
  );
  const changesAt = (index) => [1, 2, 3].map((model) => valueAt(model, index) - valueAt(0, index));
  const total = (values) => values.reduce((sum, value) => sum + value, 0);

  // TIES keeps the larger half of each change. A period stands for the whole, and at the cut it may go either way.
  const cuts = [0, 1, 2].map((expert) =>
    median([
      ...Float32Array.from({ length: PERIOD }, (_, index) => Math.abs(changesAt(index)[expert])),
    ]),
  );
  const trimmed = (changes) => {
    if (changes.some((change, expert) => Math.abs(change) === cuts[expert])) return undefined;
    const kept = changes.filter((change, expert) => Math.abs(change) > cuts[expert]);
    return total(kept.filter((change) => change > 0 === total(kept) >= 0));
  };
  const METHODS = {
    task_arithmetic: [[], total],
    ties: [[...DENSITY, '--set', 'normalize=false'], trimmed],
  };
  for (const [method, [flags, expected]] of Object.entries(METHODS)) {
    const { seconds, megabytes } = run(merging(base, experts, method, ...flags));
    const file = openSync(join(OUT, 'model.safetensors'), 'r');
    const read = (position, length) => {
      const bytes = Buffer.alloc(length);
      readSync(file, bytes, 0, length, position);
      return bytes;
    };
    const start = 8 + read(0, 4).readUInt32LE();
    const checked = places.filter((index) => expected(changesAt(index)) !== undefined);
    const wrong = checked.filter(
      (index) =>
        valuesOf({ dtype: 'BF16', bytes: read(start + 2 * index, 2) })[0] !==
        valueAt(0, index) + expected(changesAt(index)),
    );
    closeSync(file);
    console.log(
      `${method} of 4 × ${((2 * count) / 1e9).toFixed(1)} GB in one tensor each: ${time(seconds)}, ${memory(megabytes)}; ${wrong.length} of ${checked.length} values wrong.`,
    );
    if (wrong.length > 0) process.exitCode = 1;
  }
}

const PARTS = { growth, huge };
const chosen = checkChoices('part', process.argv.slice(2), Object.keys(PARTS));
console.log(hardware());
try {
  mkdirSync(FOLDER, { recursive: true });
  for (const part of chosen) PARTS[part]();
} finally {
  rmSync(FOLDER, { recursive: true, force: true });
}
