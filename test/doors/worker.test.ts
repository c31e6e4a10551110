import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { QUERIES } from '../../src/protocol/api';
import { Channel } from '../../src/protocol/channel';
import { CancelledError } from '../../src/protocol/errors';
import { mergeRecipe } from '../../src/protocol/recipe';
import { refusal, stepOf } from '../support/engine';
import { longMerge, untilWriting } from '../support/longMerge';
import { modelFile, tensor } from '../support/safetensors';
import { listing, root, scratch, writeFile } from '../support/scratch';

function startWorker() {
  const child = fork(join(root, 'dist', 'worker.js'), ['2'], {
    serialization: 'advanced',
    execArgv: [],
  });
  const channel = new Channel((envelope) => child.send(envelope), {});
  const exited = once(child, 'exit');
  child.on('message', (envelope) => channel.receive(envelope));
  onTestFinished(async () => {
    child.kill();
    await exited;
  });
  return { child, exited, ask: channel.request.bind(channel) };
}

const [base, a, b] = [
  [1, 2, 3, 4],
  [2, 3, 4, 5],
  [4, 0, 3, 5],
].map((w) => modelFile({ 'h.0.w': tensor(w, [2, 2]) }));
const step = stepOf('ties', base, [a, b]);

test('answers every query on weights, with tiles as typed arrays', async () => {
  const { ask } = startWorker();
  const size = { rows: 2, columns: 2 };
  const region = { row: 0, column: 0, ...size };
  const request = {
    path: base,
    tensor: 'h.0.w',
    query: 'w',
    step,
    exact: true,
    a,
    b,
    base,
    fromBase: false,
    region,
    size,
  };
  const onWeights = QUERIES.slice(0, QUERIES.indexOf('evaluate'));
  const answers = Object.fromEntries(
    await Promise.all(onWeights.map(async (name) => [name, await ask(name, request)])),
  );
  const cells = (...layers) => ({ layers: layers.map((layer) => Float32Array.from(layer)) });
  expect(answers).toMatchObject({
    overview: { tensorCount: 1, parameters: 4 },
    treeChildren: [{ label: 'h.0.w' }],
    treePath: [{ label: 'h.0.w' }],
    searchTensors: { total: 1 },
    scanRisks: { scanned: 1 },
    tensorDetail: { mean: 2.5 },
    roundingErrors: [{ bits: 8 }, { bits: 4 }],
    valueTile: cells([1, 2, 3, 4]),
    methods: { methods: expect.arrayContaining([expect.objectContaining({ id: 'ties' })]) },
    checkMerge: { mergedWeights: 4 },
    previewMerge: { conflictRate: 0.25 },
    tensorConflicts: { conflictRate: 0.25 },
    conflictTile: cells([0, 1, 0, 0], [2, -2, 1, 1]),
    diff: { overall: { maxDifference: 3 } },
    tensorPair: {
      histograms: [
        { min: 0, max: 5 },
        { min: 0, max: 5 },
      ],
    },
    diffTile: cells([2, 3, 4, 5], [4, 0, 3, 5], [-2, 3, 1, 0]),
  });
});

test('runs models on data', async () => {
  const { ask } = startWorker();
  const [model, data] = ['base', 'noisy'].map((name) => join(root, 'media', 'sample', name));
  expect((await ask('evaluate', { model, data })).tasks).toMatchObject([{ result: 0.736 }]);
  const recipe = mergeRecipe(stepOf('ties', model, [data]));
  const { output } = await ask('runRecipe', { recipe, out: join(scratch(), 'out'), force: false });
  const { tasks } = await ask('mergeAccuracy', { path: output, data: [data] });
  expect(tasks).toMatchObject([{ base: 0.736, expert: 0.812, result: 0.812 }]);
});

test('previews, scans and fits a quantization plan', async () => {
  const { ask } = startWorker();
  const model = join(root, 'media', 'sample', 'depthwise');
  const plan = { step: { model, method: 'rtn', data: model, parameters: { scan_samples: 4 } } };
  const { layers, bytes } = await ask('previewQuantization', plan);
  expect((await ask('layerGrid', { ...plan, layer: layers[0].name })).grid.count).toBe(256);
  expect((await ask('scanSensitivity', plan)).layers).toHaveLength(layers.length);
  const megabytes = (0.9 * bytes) / 1e6;
  expect((await ask('fitToSize', { ...plan, megabytes })).bytes).toBeLessThanOrEqual(0.9 * bytes);
});

test('saves, reads and runs a recipe, and carries on after bad input', async () => {
  const { ask } = startWorker();
  const folder = scratch();
  expect(await refusal(ask('overview', { path: join(folder, 'gone') }))).toMatch(/no such file/);
  const path = writeFile(
    join(folder, 'recipe.yaml'),
    await ask('recipeText', { recipe: mergeRecipe(step) }),
  );
  const stages = new Set();
  const request = {
    recipe: await ask('readRecipe', { path }),
    out: join(folder, 'out'),
    force: false,
  };
  const { output } = await ask('runRecipe', request, {
    onProgress: ({ stage }) => stages.add(stage),
  });
  expect([...stages]).toEqual(['Merging', 'Writing to disk']);
  expect(await ask('storedMerge', { path: output })).toMatchObject({
    base,
    report: { conflictRate: 0.25 },
  });
});

async function startLongMerge(call = {}) {
  const [worker, folder] = [startWorker(), scratch()];
  const out = join(folder, 'out');
  const running = worker.ask(
    'runRecipe',
    { recipe: mergeRecipe(longMerge()), out, force: false },
    call,
  );
  await untilWriting(folder);
  return { ...worker, folder, out, running };
}

test('previews while it merges, and a cancel leaves nothing', async () => {
  const controller = new AbortController();
  const { ask, folder, running } = await startLongMerge({ signal: controller.signal });
  expect((await ask('previewMerge', { step, exact: false })).conflictRate).toBe(0.25);
  controller.abort();
  await expect(running).rejects.toThrow(CancelledError);
  expect(listing(folder)).toEqual([]);
  expect((await ask('diff', { a, b })).overall.maxDifference).toBe(3);
});

test('cleans up and ends when the editor goes away', async () => {
  const { child, exited, folder } = await startLongMerge();
  // Their answers are written to a connection that has closed.
  for (let id = 100; id < 150; id++)
    child.send({ id, type: 'request', name: 'overview', argument: { path: base } });
  child.disconnect();
  expect([await exited, listing(folder)]).toEqual([[0, null], []]);
});

test('the next worker sweeps up after one that was killed', async () => {
  const { child, exited, folder, out } = await startLongMerge();
  child.kill('SIGKILL');
  await exited;
  expect(listing(folder)).not.toEqual([]);
  await startWorker().ask('sweepLeftovers', { out });
  expect(listing(folder)).toEqual([]);
});
