import { fromBinary } from '@bufbuild/protobuf';
import { readFileSync } from 'node:fs';
import { deflateRawSync } from 'node:zlib';
import { ModelProtoSchema } from 'onnx-buf';
import { expect, test, vi } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder';
import { sparsityIn } from '../../src/methods/prune/dcil/choosers';
import { DENSE, Paths } from '../../src/methods/prune/dcil/paths';
import { kqp } from '../../src/methods/prune/kqp';
import { towardGrid, withRounded } from '../../src/methods/prune/kqp/grid';
import { firstThatHolds } from '../../src/methods/prune/kqp/learn';
import { DivergedError } from '../../src/train/descent';
import { sgd } from '../../src/train/optimisers';
import { refusal } from '../support/engine';
import { expectValues } from '../support/numbers';
import { perceptron } from './perceptron';
import { expectToResume, resultOf, rework, VIT, weightsIn } from './support';

const SMALL = perceptron();
const SHORT = { steps: 120, period: 60, batch_size: 32, learning_rate: 0.05 };
const only = (values) => new Map([['w', Float32Array.from(values)]]);

function pathsOfFour() {
  const builder = new GraphBuilder();
  builder.weight('w', [4]);
  return new Paths({ path: 'test', graph: builder.graph, masked: ['w'], own: [], hasDense: true });
}

test('the weights that stay take scaled steps, and the masked ones plain steps', () => {
  const [paths, weights, masks] = [pathsOfFour(), only([0.9, -0.5, 0.1, 0.05]), only([1, 1, 0, 0])];
  const inputs = paths.inputs(weights, masks);
  expectValues(withRounded(inputs, ['w'], 3).get('w'), [0.9, -0.6, 0, 0], 1e-6);

  const gradients = only([1, 1, 1, 1]).set(`${DENSE}w`, Float32Array.of(2, 2, 2, 2));
  // Delta is 0.3, so this strength makes lambda_s 10.
  const rescale = towardGrid(weights, ['w'], 3, 0.75);
  const [gradient] = paths.gradients({ gradients }, inputs, masks, rescale);
  expectValues(gradient, [10 * 0, 10 * 0.1, 2, 2], 1e-5);
  sgd()(4)(weights.get('w'), gradient, 0.01);
  expectValues(weights.get('w'), [0.9, -0.51, 0.08, 0.03], 1e-6);
});

test('small survivors round to zero', () => {
  const masks = only([1, 1, 1, 0]);
  const rounded = withRounded(pathsOfFour().pruned(only([0.9, -0.4, 0.2, 0.05]), masks), ['w'], 2);
  expectValues(rounded.get('w'), [0.9, 0, 0, 0], 1e-6);
  expect([masks, rounded].map(sparsityIn)).toEqual([0.25, 0.75]);
});

test('a strength that diverges or collapses gives way to a lower one', async () => {
  const found = { 2: { unrounded: 0.5, rounded: 0.45 }, 1: { unrounded: 0.8, rounded: 0.3 } };
  const tryAt = async (strength) => {
    if (!found[strength]) throw new DivergedError('test', 'It diverged.');
    return found[strength];
  };
  expect(await firstThatHolds([4, 2, 1], 0.7, tryAt)).toEqual({
    chosen: found[1],
    notes: ['Training diverged at strength 4.', 'Strength 2 left 50.0% before rounding.'],
  });
  expect((await firstThatHolds([4, 2, 1], 0.9, tryAt)).chosen).toBe(found[2]);
  await expect(firstThatHolds([4], 0.7, tryAt)).rejects.toThrow(DivergedError);
});

const [FLOAT, INT4] = [1, 22];

/** What the file's own DequantizeLinear nodes read, decoded without the product's reader. */
function gridsIn(bytes) {
  const { graph } = fromBinary(ModelProtoSchema, bytes);
  const stored = new Map(graph.initializer.map((each) => [each.name, each]));
  const nibbles = ({ rawData }) => [...rawData].flatMap((x) => [(x << 28) >> 28, (x << 24) >> 28]);
  const nodes = graph.node.filter(({ opType }) => opType === 'DequantizeLinear');
  const grids = nodes.map(({ input, output: [name] }) => {
    const [codes, scale, zero] = input.map((each) => stored.get(each));
    expect([codes.dataType, scale.dims, zero ? nibbles(zero)[0] : 0]).toEqual([INT4, [], 0]);
    return { name, codes: nibbles(codes), scale: Buffer.from(scale.rawData).readFloatLE() };
  });
  return { stored, grids };
}

/** A run, with the weights that the method handed over for writing. */
async function watched(step, parameters) {
  const plan = await kqp.load();
  let trained;
  const spy = vi.spyOn(kqp, 'load').mockResolvedValue(async (...given) => {
    const course = await plan(...given);
    return { ...course, run: async (stage) => (trained = await course.run(stage)) };
  });
  const report = await rework('prune', 'kqp', step, parameters).finally(() => spy.mockRestore());
  return { report, trained: trained.weights };
}

// Two runs in one process also show that the second is not given what was cached for the first.
test.each([
  [3, [], ['first', 'second']],
  [4, [{ match: 'first', keep: true }], ['second']],
])('ONNX holds exactly the trained weights, as codes of %i bits', async (bits, layers, coded) => {
  const { report, trained } = await watched({ ...SMALL, layers }, { ...SHORT, steps: 8, bits });
  const bytes = readFileSync(`${report.output}/model.onnx`);
  const { stored, grids } = gridsIn(bytes);
  expect(grids.map(({ name }) => name)).toEqual(coded);
  for (const { name, codes, scale } of grids) {
    expectValues(
      codes.map((code) => Math.fround(code * scale)),
      trained.get(name),
    );
    expect(Math.max(...codes.map(Math.abs))).toBe(2 ** (bits - 1) - 1);
  }
  expect(stored.get('head').dataType).toBe(FLOAT);
  expect((await weightsIn(report.output)).head).toEqual(trained.get('head'));

  const codes = grids.flatMap((grid) => grid.codes);
  const zeros = codes.filter((code) => code === 0).length;
  expect(zeros).toBeGreaterThanOrEqual(Math.floor(0.8 * codes.length));
  expect(report.learning.zeros).toBe(zeros / codes.length);
  expect(report.after).toMatchObject({ sparsity: zeros / 1472, bytes: bytes.length });
  expect(report.after.compressedBytes).toBe(deflateRawSync(bytes).length);
});

test('the weights gather on the grid, and an interrupted run ends the same', async () => {
  const distanceIn = ({ charts }) =>
    charts[1].series[0].points.reduce(
      (total, [x, y]) => total + y * Math.abs(x - Math.round(x)),
      0,
    );
  const parameters = { ...SHORT, bits: 3, sparsity: 0.5 };
  const report = await expectToResume((how) => rework('prune', 'kqp', SMALL, parameters, how));
  const baseline = await rework('prune', 'kqp', SMALL, { ...parameters, strength: 0 });
  expect(distanceIn(report)).toBeLessThan(0.9 * distanceIn(baseline));
  expect(resultOf(report)).toBeGreaterThan(0.7);
});

test.each([
  [/needs examples to learn from/, { model: VIT.model }, {}],
  [/needs a loss on classes/, VIT, { task: 'features' }],
  [/"optimiser"/, VIT, { optimiser: 'adam' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(rework('prune', 'kqp', step, parameters))).toMatch(message);
});
