import { describe, expect, test } from 'vitest';
import { widthOf } from '../../src/methods/model/layout';
import { gptq } from '../../src/methods/quantize/gptq';
import { readRows } from '../../src/methods/quantize/grid/bands';
import { dequantize } from '../../src/methods/quantize/grid/grid';
import { CancelledError } from '../../src/protocol/errors';
import { withThreads } from '../linalg/support';
import { refusal } from '../support/engine';
import { expectValues, noise } from '../support/numbers';
import {
  correlated,
  draftOf,
  expectCodes,
  hessianOf,
  naiveCodes,
  outputError,
  outputsOf,
  rowsOf,
  withGptq,
} from './gptqSupport';

describe('over a graph', () => {
  const examples = [1, 2, 3].map((seed) => correlated(20, 16, 10 * seed));
  const inputs = examples.flatMap((values) => rowsOf(values, 16));
  const layerIn = (draft, name) => {
    const layer = draft.layers.find((each) => each.name === name);
    const [matrix, grid] = [draft.matrixOf(layer), draft.grids.get(name)];
    const [weights, rounded, plain] = [
      readRows(matrix),
      dequantize(matrix, grid),
      dequantize(matrix, { ...grid, codes: undefined }),
    ].map((values) => rowsOf(values, widthOf(layer)));
    const expectFittedTo = (rows) => expectCodes(grid, naiveCodes(weights, hessianOf(rows), grid));
    return { grid, weights, rounded, plain, expectFittedTo };
  };
  const relu = (rows) => rows.map((row) => row.map((value) => Math.max(0, value)));
  const chain = ({ x, op, weight }) => {
    const hidden = op('Relu', [op('MatMul', [x, weight('first', [16, 24], 1)])]);
    return op('Gemm', [hidden, weight('second', [30, 24], 2)], { transB: 1 });
  };

  test('a layer learns from the rounded layers before it, and the chart shows its error', async () => {
    const draft = await withGptq(await draftOf([20, 16], examples, chain, { bits: 3 }));
    const [first, second] = ['first', 'second'].map((name) => layerIn(draft, name));
    const hidden = relu(outputsOf(inputs, first.rounded));
    first.expectFittedTo(inputs);
    second.expectFittedTo(hidden);
    const [{ series }] = draft.charts;
    ['rounded', 'plain'].forEach((which, at) => {
      const expected = [
        outputError(inputs, first.weights, first[which]),
        outputError(hidden, second.weights, second[which]),
      ];
      expectValues(
        series[at].points.map(([, error]) => error),
        expected,
        1e-4,
      );
    });
    expect([...draft.notes, ...draft.warnings]).toEqual([]);
  });

  test('layers that read one input each see it through their own quantizer', async () => {
    const draft = await draftOf([20, 16], examples, ({ x, op, weight }) =>
      op(
        'Sum',
        ['a', 'b', 'c'].map((name, seed) => op('MatMul', [x, weight(name, [16, 20], seed)])),
      ),
    );
    draft.inputs.set(draft.layers[1].uses[0].output, { scale: 0.25, low: -2, high: 5 });
    await withGptq(draft);
    const coarse = (value) => Math.min(5, Math.max(-2, Math.round(value * 4))) / 4;
    layerIn(draft, 'a').expectFittedTo(inputs);
    layerIn(draft, 'b').expectFittedTo(inputs.map((row) => row.map(coarse)));
    layerIn(draft, 'c').expectFittedTo(inputs);
  });

  test('a layer that is applied twice sums both inputs, and then runs with its codes', async () => {
    const build = ({ x, op, weight }) => {
      const step = (value) => op('Relu', [op('MatMul', [value, weight('twice', [16, 16], 1)])]);
      return op('MatMul', [step(step(x)), weight('last', [16, 20], 2)]);
    };
    const draft = await withGptq(await draftOf([20, 16], examples, build, { bits: 3 }));
    const twice = layerIn(draft, 'twice');
    twice.expectFittedTo([...inputs, ...relu(outputsOf(inputs, twice.plain))]);
    const once = relu(outputsOf(inputs, twice.rounded));
    layerIn(draft, 'last').expectFittedTo(relu(outputsOf(once, twice.rounded)));
  });

  test('a table that is looked up first and multiplied last is rounded last', async () => {
    const ids = [...Array(20).keys()];
    const build = ({ x, op, weight, builder }) => {
      const table = weight('table', [20, 16], 1);
      const sum = op('Add', [x, op('Gather', [table, builder.ints(ids)])]);
      const hidden = op('MatMul', [sum, weight('middle', [16, 16], 2)]);
      return op('MatMul', [hidden, op('Transpose', [table])]);
    };
    const draft = await withGptq(await draftOf([20, 16], examples, build));
    const [table, middle] = ['table', 'middle'].map((name) => layerIn(draft, name));
    const sums = inputs.map((row, at) => row.map((value, i) => value + table.plain[at % 20][i]));
    middle.expectFittedTo(sums);
    table.expectFittedTo(outputsOf(sums, middle.rounded));
  });

  test('each group of a convolution has its own Hessian, and a transposed one is listed', async () => {
    const build = ({ x, op, weight }) => {
      const hidden = op('Conv', [x, weight('grouped', [20, 2, 3], 1)], { group: 2 });
      return op('ConvTranspose', [hidden, weight('upward', [20, 2, 2], 2)]);
    };
    const draft = await withGptq(await draftOf([1, 4, 80], examples, build));
    const { grid, weights } = layerIn(draft, 'grouped');
    const expected = [0, 1].map((group) => {
      const patches = examples.flatMap((values) => {
        const [a, b] = rowsOf(values, 80).slice(2 * group);
        return a.slice(2).map((_, at) => [...a.slice(at, at + 3), ...b.slice(at, at + 3)]);
      });
      return naiveCodes(weights, hessianOf(patches), grid).slice(10 * group, 10 * group + 10);
    });
    expectCodes(grid, expected.flat());
    expect(draft.grids.has('upward')).toBe(false);
    expect(draft.notes.join()).toMatch(/1 layer rounded plainly.*transposed.*upward/);
  });

  test('too few rows are warned of, and damping that had to rise is noted', async () => {
    const draft = await draftOf([2, 16], [noise(32, 1)], chain);
    await withGptq(draft, { damping: 1e-15 });
    expect(draft.warnings.join()).toMatch(/2 layers fewer input rows.*first.*second/);
    expect(draft.notes.join()).toMatch(/2 layers needed more damping/);
    expect(draft.grids.size).toBe(2);
  });

  test('an input that is not finite, or a layer too wide for memory, is refused by name', async () => {
    const draft = await draftOf([20, 16], [examples[0], examples[1].with(5, NaN)], chain);
    expect(await refusal(withGptq(draft))).toMatch(/input of first is NaN.*example 1/);
    const wide = { ...draft.layers[1], inner: 1e7 };
    expect(await refusal(() => gptq.check?.(draft.model, [wide], {}))).toMatch(/second.*10000000/);
  });

  test('codes are the same at any thread count', async () => {
    const build = ({ x, op, weight }) => op('MatMul', [x, weight('wide', [400, 300], 1)]);
    const codes = [];
    for (const threads of [1, 3]) {
      const draft = await draftOf([200, 400], [noise(80_000, 2)], build, {}, withThreads(threads));
      codes.push((await withGptq(draft)).grids.get('wide').codes);
    }
    expectValues(codes[0], codes[1]);
  });

  test('a cancel stops it', async () => {
    const controller = new AbortController();
    const how = { signal: controller.signal, onProgress: () => controller.abort() };
    const draft = await draftOf([20, 16], examples, chain, {}, how);
    await expect(withGptq(draft)).rejects.toThrow(CancelledError);
    expect(draft.grids.size).toBe(0);
  });
});
