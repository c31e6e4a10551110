// Each benchmark yields rows of [work, measured, target, whether the target is met].
import { rmSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { cliPath, root } from '../scripts/project.mjs';
import {
  best,
  ioFloor,
  median,
  peerPython,
  repeated,
  seconds,
  timeCli,
  timeProcess,
  withWorker,
} from './measure.mjs';
import { CACHE, family, largeMatrix, manyTensors, sixteenGigabytes } from './models.mjs';

const RUNS = 5;
const DENSITY = 0.5;
const OUT = join(CACHE, 'out');

export const time = (value) =>
  value < 1 ? `${Math.round(value * 1000)} ms` : `${value.toPrecision(3)} s`;
export const times = (ratio) => `${ratio.toFixed(ratio < 2 ? 2 : 1)}×`;
export const memory = (megabytes) => `${Math.round(megabytes)} MB`;

function peer(...args) {
  return timeProcess(peerPython('mergekit', ['mergekit']), [
    join(root, 'bench', 'peers.py'),
    ...args,
  ]);
}

/** Takes turns with the I/O floor, so that both meet the disk in the same mood. */
export async function timeWithFloor(inputs, args, count) {
  rmSync(OUT, { recursive: true, force: true });
  // This one only fills the page cache.
  await ioFloor(inputs, OUT, 0);
  const runs = await repeated(count, async () => {
    const run = { floor: await ioFloor(inputs, OUT), ...timeCli(...args, '--out', OUT) };
    rmSync(OUT, { recursive: true });
    return run;
  });
  const all = (key) => runs.map((run) => run[key]);
  return {
    seconds: best(all('seconds')),
    floor: best(all('floor')),
    megabytes: Math.max(...all('megabytes')),
  };
}

function timeMerge(method, size) {
  const { base, experts, fisher } = family(size);
  const withFisher = method === 'fisher_median';
  const options = withFisher
    ? fisher.flatMap((file) => ['--fisher', file])
    : ['--set', `density=${DENSITY}`];
  return timeWithFloor(
    [base, ...experts, ...(withFisher ? fisher : [])],
    ['merge', '--method', method, '--base', base, ...experts, ...options],
    RUNS,
  );
}

/** A recipe in mergekit's form, for models given by their weight files. Returns its path. */
export function writeRecipe(method, { base, models, parameters }) {
  const path = join(CACHE, `${method}.yaml`);
  const recipe = {
    merge_method: method,
    base_model: base && dirname(base),
    models: models.map((model) => ({ model: dirname(model) })),
    parameters,
    dtype: 'bfloat16',
  };
  writeFileSync(path, JSON.stringify(recipe));
  return path;
}

/** `seconds` is the whole process, and `merging` what is left without Python's start-up and imports. */
export function timeMergekit(recipe) {
  const { stdout, ...whole } = peer('mergekit', recipe, OUT);
  rmSync(OUT, { recursive: true });
  return { ...whole, merging: Number(stdout.trim().split('\n').at(-1)) };
}

async function* merging(method, title, withPeer) {
  const [full, tenth] = [await timeMerge(method, 'full'), await timeMerge(method, 'tenth')];
  const overFloor = full.seconds / full.floor;
  yield [
    `${title}, base and 3 experts of 0.49 B bf16 weights`,
    `${time(full.seconds)}: ${times(overFloor)} the I/O floor of ${time(full.floor)}`,
    'within 4×',
    overFloor <= 4,
  ];
  const peaks = `${memory(full.megabytes)}; ${memory(tenth.megabytes)} at a tenth of the size`;
  yield [
    `${title}, peak memory`,
    peaks,
    'under 400 MB, and within 20% of each other',
    full.megabytes < Math.min(400, 1.2 * tenth.megabytes),
  ];
  if (!withPeer) return;
  const { base, experts: models } = family('full');
  const parameters = { weight: 1, density: DENSITY };
  const other = timeMergekit(writeRecipe(method, { base, models, parameters }));
  const ratio = other.seconds / full.seconds;
  yield [
    `${title} against mergekit`,
    `${times(ratio)} faster; mergekit takes ${time(other.seconds)} and ${memory(other.megabytes)}`,
    'at least 15×',
    ratio >= 15,
  ];
}

async function* listing() {
  const cases = [
    ['a 16 GB checkpoint', sixteenGigabytes(), 0.3],
    ['100,000 tensors', manyTensors(100_000), 1.5],
  ];
  for (const [title, path, limit] of cases) {
    const elapsed = median(
      await repeated(
        RUNS,
        () => timeProcess(process.execPath, [cliPath, 'inspect', path, '--json']).seconds,
      ),
    );
    yield [
      `Tensor list of ${title}, whole process`,
      time(elapsed),
      `under ${limit} s`,
      elapsed < limit,
    ];
  }
  const path = manyTensors(100_000);
  const slowest = await withWorker(async (ask) => {
    const [top] = await ask('treeChildren', { path });
    const layers = await ask('treeChildren', { path, node: top.id });
    return Math.max(
      ...(await repeated(20, (layer) =>
        seconds(() => ask('treeChildren', { path, node: layers[layer].id })),
      )),
    );
  });
  yield [
    'Opening a branch in that tree, slowest of 20',
    time(slowest),
    'under 0.1 s',
    slowest < 0.1,
  ];
}

async function* ranges(withPeer) {
  const path = largeMatrix();
  const runs = await withWorker((ask) =>
    repeated(1 + RUNS, () => {
      // A new date keeps the worker from remembering the answer.
      utimesSync(path, new Date(), new Date());
      return seconds(() => ask('tensorDetail', { path, tensor: 'weight' }));
    }),
  );
  const ours = median(runs.slice(1));
  const whole = median(
    await repeated(
      RUNS,
      () =>
        timeProcess(process.execPath, [cliPath, 'inspect', path, '--tensor', 'weight', '--json'])
          .seconds,
    ),
  );
  const title = 'Channel ranges and histogram of 4096 × 14336 bf16';
  yield [
    title,
    `${time(ours)} in the editor's worker; ${time(whole)} as a whole process`,
    'under 0.25 s',
    ours < 0.25,
  ];
  if (!withPeer) return;
  const numpy = Number(peer('numpy', path).stdout);
  yield [
    'The same against NumPy, without its start-up',
    `${times(numpy / ours)} faster; NumPy takes ${time(numpy)}`,
    'faster',
    ours < numpy,
  ];
}

async function* preview() {
  const { base, experts } = family('full');
  const [first, ...moves] = await withWorker((ask) =>
    repeated(31, (move) => {
      const step = {
        method: 'ties',
        base,
        experts: experts.map((model) => ({ model })),
        parameters: { density: 0.1 + move / 40 },
      };
      return seconds(async () => {
        await ask('checkMerge', { step });
        await ask('previewMerge', { step, exact: false });
      });
    }),
  );
  const slowest = Math.max(...moves);
  const measured = `${time(median(moves))}, at worst ${time(slowest)}; the first takes ${time(first)}`;
  yield [
    'Sampled conflict preview of the 0.49 B models, after a slider moves',
    measured,
    'under 0.1 s',
    slowest < 0.1,
  ];
}

export const SPEED = {
  ties: (withPeer) => merging('ties', 'TIES', withPeer),
  fisher_median: () => merging('fisher_median', 'Fisher median', false),
  listing,
  ranges,
  preview,
};
