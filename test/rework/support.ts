// Pruning, distilling and adapting in this process.
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { readFloats } from '../../src/graph/weights';
import { Journal } from '../../src/jobs/learning/journal';
import { runRecipe } from '../../src/jobs/run';
import { CancelledError } from '../../src/protocol/errors';
import { reworkRecipe } from '../../src/protocol/recipe';
import { context } from '../support/engine';
import { sample } from '../support/quantize';
import { scratch } from '../support/scratch';

/** An ONNX CNN with BatchNorms, and a safetensors ViT. Each has labelled data. */
export const [CNN, VIT] = [sample('depthwise'), sample('faded')];

/** `how` may have the output's `name`, a `seed`, and what a context has. */
export function rework(kind, method, step, parameters = {}, { name = 'out', seed, ...how } = {}) {
  const all = { latency: false, test_samples: 200, ...parameters };
  const recipe = reworkRecipe(kind, { method, ...step, parameters: all }, seed);
  return runRecipe(
    { recipe, out: join(scratch(), name), force: false, ...how },
    { ...context, ...how },
  );
}

export async function weightsIn(path) {
  const { tensors } = await openCheckpoint(path);
  const floats = tensors.filter(({ dtype }) => /F\d/.test(dtype));
  return Object.fromEntries(floats.map((tensor) => [tensor.name, readFloats(tensor)]));
}

/** Runs a job whole, then cancels it once it has finished a stage and runs it again. Both have to give the same. */
export async function expectToResume(run) {
  const whole = await run({});
  const controller = new AbortController();
  const { stage } = Journal.prototype;
  const spy = vi.spyOn(Journal.prototype, 'stage').mockImplementation(function (...given) {
    return stage.apply(this, given).finally(() => controller.abort());
  });
  await expect(run({ signal: controller.signal }).finally(() => spy.mockRestore())).rejects.toThrow(
    CancelledError,
  );
  let forecast;
  const resumed = await run({ onForecast: (sentence) => (forecast = sentence) });
  expect(forecast).toMatch(/It goes on from \d+ stages? that/);
  expect(await weightsIn(resumed.output)).toEqual(await weightsIn(whole.output));
  expect(resumed.charts).toEqual(whole.charts);
  return whole;
}

export const resultOf = ({ accuracy }) => accuracy.tasks[0].result;
export const divergenceOf = ({ accuracy }) => accuracy.tasks[0].klDivergence;
export const titlesOf = ({ charts }) => charts.map(({ title }) => title);

/** Of the sample's CNN, narrowed to this width with no training. */
export async function untrainedAccuracy(width) {
  const step = { model: CNN.model, test_data: CNN.data };
  return resultOf(
    await rework('prune', 'magnitude', step, { pattern: 'channels', sparsity: 1 - width }),
  );
}
