// node bench/quantizeSpeed.mjs [NAME...] [--data DATA] [--runs N], after `npm run build`.
// The speed and memory of quantizing, beside onnxruntime.quantization, and the speed of the results.
// DATA is needed once, to export DistilBERT as bench/quantization.mjs does.
import { existsSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import {
  best,
  hardware,
  ioFloor,
  median,
  refuse,
  repeated,
  seconds,
  setFlags,
  timeCli,
  withWorker,
} from './measure.mjs';
import { family } from './models.mjs';
import { bytesOf, outputName, weightFiles, withScratch } from './quantization/rows.mjs';
import { isPrepared, prepare, python, taskFile } from './quantization/tasks.mjs';
import { memory, time, times } from './speed.mjs';

const TASK = 'distilbert';
const EDITS = 28;
const LATENCY_TOKENS = [16, 128];

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { data: { type: 'string' }, runs: { type: 'string', default: '3' } },
});

const inGroups = (bits) => ({ bits, granularity: 'group', group_size: 128, symmetric: true });

function quantize(model, out, settings, ...flags) {
  rmSync(out, { recursive: true, force: true });
  const result = timeCli(
    'quantize',
    model,
    '--method',
    'rtn',
    ...setFlags(settings),
    ...flags,
    '--out',
    out,
    '--json',
  );
  return { ...result, bytes: bytesOf(out) };
}

/** Ours, the I/O floor and any peer take turns. The first turn only fills the page cache. */
function race(model, settings, flags, peer) {
  return withScratch(TASK, async (folder) => {
    const out = join(folder, outputName(settings.format));
    const [, ...turns] = await repeated(1 + Number(options.runs), async () => {
      const ours = quantize(model, out, settings, ...flags);
      const floor = await ioFloor(weightFiles(model), join(folder, 'floor'), ours.bytes);
      return { ours, floor: { seconds: floor }, peer: peer?.(join(folder, 'peer.onnx')) };
    });
    const summary = (side) => ({
      ...turns[0][side],
      seconds: best(turns.map((turn) => turn[side]?.seconds)),
      megabytes: Math.max(...turns.map((turn) => turn[side]?.megabytes)),
    });
    return { ours: summary('ours'), floor: summary('floor'), peer: summary('peer') };
  });
}

function floorRow(work, { ours, floor }) {
  const ratio = ours.seconds / floor.seconds;
  return [
    work,
    `${time(ours.seconds)}: ${times(ratio)} the I/O floor of ${time(floor.seconds)}`,
    'within 3×',
    ratio <= 3,
  ];
}

async function* peers() {
  const model = taskFile(TASK, 'float.onnx');
  // The peer's MatMulNBits leaves embeddings and Gemm nodes in float, so ours keeps them too.
  const nbits = (bits) => [
    `${bits}-bit MatMulNBits`,
    [
      { format: 'matmul_nbits', ...inGroups(bits) },
      ['--keep', '*embed*', '--keep', '*classifier*'],
    ],
    ['nbits', { bits, block_size: 128, is_symmetric: true }],
  ];
  const dynamic = ['dynamic int8', [{ format: 'dynamic' }, []], ['dynamic', { per_channel: true }]];
  for (const [title, [settings, flags], [name, theirs]] of [dynamic, nbits(8), nbits(4)]) {
    const result = await race(model, settings, flags, (out) => ({
      ...python('peer.py', name, model, out, JSON.stringify(theirs)),
      bytes: bytesOf(out),
    }));
    const ratio = result.peer.seconds / result.ours.seconds;
    const [ours, peer] = [result.ours, result.peer].map(
      (side) =>
        `${time(side.seconds)} and ${memory(side.megabytes)} for a file of ${memory(side.bytes / 1e6)}`,
    );
    yield [
      `DistilBERT's ONNX export to ${title}, against onnxruntime.quantization`,
      `${times(ratio)} as fast: ${ours}; the peer takes ${peer}`,
      'at least 3×',
      ratio >= 3,
    ];
    yield floorRow('The same against the I/O floor', result);
  }
}

async function* streaming() {
  for (const [title, scheme] of [
    ['8 bits per channel', { bits: 8 }],
    ['4 bits in groups', inGroups(4)],
  ]) {
    const run = (size) =>
      race(dirname(family(size).base), { format: 'compressed_tensors', ...scheme }, []);
    const [full, tenth] = [await run('full'), await run('tenth')];
    yield floorRow(`0.49 B bf16 weights to compressed-tensors, ${title}`, full);
    const peaks = [full, tenth].map(({ ours }) => ours.megabytes);
    yield [
      'Its peak memory',
      `${memory(peaks[0])}; ${memory(peaks[1])} at a tenth of the size`,
      'under 400 MB',
      Math.max(...peaks) < 400,
    ];
  }
}

/** Every edit gives some layers settings that they have not had, so no answer is remembered. */
function editedStep(model, edit, layer) {
  const bits = 2 + (edit % 7);
  const [whole, own] = [
    [{ granularity: 'channel' }, { granularity: 'tensor' }],
    [{ granularity: 'group' }, { granularity: 'group', group_size: 64 }],
    [{ granularity: 'channel', symmetric: false }, { clip: 0.9 }],
    [{ granularity: 'group', clip: 'mse' }, { granularity: 'channel' }],
  ][Math.floor(edit / 7)];
  return {
    model,
    method: 'rtn',
    parameters: { bits, ...whole },
    layers: [{ match: layer, bits, ...own }],
  };
}

async function* preview() {
  const models = [
    ['DistilBERT', prepare(TASK).model],
    ['the 0.49 B model', family('full').base],
  ];
  for (const [title, model] of models) {
    const [first, edits] = await withWorker(async (ask) => {
      let layer;
      const opening = await seconds(async () => {
        const { layers } = await ask('previewQuantization', { step: { model, method: 'rtn' } });
        layer = layers.find(({ kind }) => kind === 'linear').name;
        await ask('layerGrid', { step: { model, method: 'rtn' }, layer });
      });
      const edit = (index) =>
        seconds(async () => {
          const step = editedStep(model, index, layer);
          await ask('previewQuantization', { step });
          await ask('layerGrid', { step, layer });
        });
      return [opening, await repeated(EDITS, edit)];
    });
    const slowest = Math.max(...edits);
    yield [
      `Plan preview of ${title} and one layer's grid, after each of ${EDITS} edits`,
      `${time(median(edits))}, at worst ${time(slowest)}; opening takes ${time(first)}`,
      'under 0.2 s',
      slowest < 0.2,
    ];
  }
}

async function* latency() {
  const calibration = ['--data', taskFile(TASK, 'calibration.jsonl')];
  const formats = [
    ['`dynamic`', { format: 'dynamic' }],
    [
      '`qdq`, W8A8',
      { format: 'qdq', activation_bits: 8, samples: 8, test_samples: 0 },
      ...calibration,
    ],
    ['`qdq`, 8-bit weights', { format: 'qdq' }],
    ['`qdq`, 4-bit weights in groups', { format: 'qdq', ...inGroups(4) }],
    ['`matmul_nbits`, 8 bits', { format: 'matmul_nbits', ...inGroups(8) }],
    ['`matmul_nbits`, 4 bits', { format: 'matmul_nbits', ...inGroups(4) }],
    ['`matmul_nbits`, W4A8', { format: 'matmul_nbits', ...inGroups(4), activation_bits: 8 }],
  ];
  const results = await withScratch(TASK, (folder) => {
    const files = formats.map(([, settings, ...flags], index) => {
      const out = join(folder, `${index}.onnx`);
      quantize(prepare(TASK).model, out, { ...settings, latency: false }, ...flags);
      return out;
    });
    return JSON.parse(
      python('latency.py', LATENCY_TOKENS.join(), taskFile(TASK, 'float.onnx'), ...files).stdout,
    );
  });
  const [float] = results;
  for (const [index, title] of ['float', ...formats.map(([name]) => name)].entries()) {
    const cells = results[index].map(
      (elapsed, at) =>
        `${(1000 * elapsed).toFixed(1)} ms${index > 0 ? ` (${times(float[at] / elapsed)} as fast)` : ''}`,
    );
    yield [
      `Latency of DistilBERT on ${LATENCY_TOKENS.join(' and ')} tokens: ${title}`,
      cells.join(', '),
    ];
  }
}

const BENCHMARKS = { peers, streaming, preview, latency };

const unknown = positionals.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown)
  refuse(`There is no benchmark "${unknown}". Choose from ${Object.keys(BENCHMARKS).join(', ')}.`);
if (!/^[1-9]\d*$/.test(options.runs)) refuse('--runs takes a whole number above 0.');
if (!isPrepared(TASK) && !existsSync(options.data ?? ''))
  refuse('Name a folder that holds text/sst2-train.jsonl and text/sst2-dev.jsonl with --data.');

prepare(TASK, options);
console.log(`${hardware()}, best of ${options.runs}\n`);
console.log('| Work | Measured | Target | Met |\n| --- | --- | --- | --- |');
for (const name of positionals.length > 0 ? positionals : Object.keys(BENCHMARKS)) {
  for await (const [work, measured, target = '', met] of BENCHMARKS[name]()) {
    console.log(`| ${work} | ${measured} | ${target} | ${target && (met ? 'yes' : 'NO')} |`);
    if (target && !met) process.exitCode = 1;
  }
}
