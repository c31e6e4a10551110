// TAPTQ's tail error and low-rank regression, against cases that can be worked by hand.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { fitCorrection } from '../../src/methods/quantize/taptq/regression';
import { tailError } from '../../src/methods/quantize/taptq/tail';
import { context } from '../support/engine';
import { expectValues, integers, noise, QUICK } from '../support/numbers';
import { bell, squares, upTo } from './taptqSupport';

const minus = (a, b) => a.map((value, at) => value - b[at]);

/** [rows, inner] by [inner, columns]. */
function times(first, second, inner) {
  const [left, right] = [new Float64Array(first), new Float64Array(second)];
  const columns = right.length / inner;
  const out = new Float64Array((left.length / inner) * columns);
  for (let at = 0; at < left.length; at++) {
    const [to, from] = [Math.floor(at / inner) * columns, (at % inner) * columns];
    if (left[at] === 0) continue;
    for (let column = 0; column < columns; column++)
      out[to + column] += left[at] * right[from + column];
  }
  return out;
}

describe('corrections', () => {
  test('the tail error of a worked case', () => {
    const [wanted, found] = [Float32Array.of(10, -8, 1, 0.5), Float32Array.of(9, -8, 0, 0)];
    expect(tailError(wanted, found, 0.5)).toBeCloseTo(1 / 164, 10);
    expect(tailError(wanted, found, 0.25)).toBeCloseTo(0.01, 10);
    expect(tailError(wanted, found, 0.001)).toBeCloseTo(0.01, 10);
  });

  test('the tail is what sorting gives, ties included', () =>
    fc.assert(
      fc.property(
        fc.constantFrom(1, 7, 300, 300, 300, 66_000),
        fc.integer({ min: 1, max: 100 }),
        (count, percent) => {
          const [wanted, found] = [integers(count, percent, 9), noise(count, 0)];
          const tail = upTo(count)
            .sort((a, b) => Math.abs(wanted[b]) - Math.abs(wanted[a]))
            .slice(0, Math.max(1, Math.floor((percent / 100) * count)));
          const energy = squares(tail.map((at) => wanted[at])) + 1e-12;
          const expected = squares(tail.map((at) => wanted[at] - found[at])) / energy;
          expect(tailError(wanted, found, percent / 100) / expected).toBeCloseTo(1, 9);
        },
      ),
      { ...QUICK, numRuns: 25 },
    ));

  function fit(inputs, errors, width, parameters) {
    const [x, e] = [inputs, errors].map((data) => matrixOf(data.length / width, width, data));
    return fitCorrection(context, x, e, { rank_cut: 'output', ridge: 1e-4, ...parameters });
  }

  function errorLeft(inputs, errors, { down, up, bias }) {
    const change = times(times(inputs, down, bias.length), up, up.length / bias.length);
    return squares(errors.map((error, at) => error - change[at] - bias[at % bias.length]));
  }

  test.each([
    ['svd', [0, 0, 0, 2], 200],
    ['output', [1, 0, 0, 0], 0.08],
  ])('the cut by %s keeps %j and leaves %d', async (cut, kept, left) => {
    const inputs = Float64Array.of(10, 0, -10, 0, 0, 0.1, 0, -0.1);
    const errors = times(inputs, [1, 0, 0, 2], 2);
    const fitted = await fit(inputs, errors, 2, { rank: 1, rank_cut: cut, ridge: 0 });
    expectValues(times(fitted.down, fitted.up, 1), kept, 1e-6);
    expect(errorLeft(inputs, errors, fitted)).toBeCloseTo(left, 5);
  });

  test('a single token is corrected by the bias alone', async () => {
    const fitted = await fit(Float64Array.of(3, 4), Float64Array.of(1, -2), 2, { rank: 16 });
    expectValues(fitted.bias, [1, -2], 1e-6);
    expectValues(fitted.down, [0, 0, 0, 0], 1e-6);
  });

  test('on held-out inputs of a 4-bit MLP, the refitted bias and the cut by output each help', async () => {
    const [width, inner, rows, draws] = [64, 256, 512, 5];
    const shares = [0, 0, 0, 0];
    for (const draw of upTo(draws)) {
      const layers = [1, 2].map((part) => bell(width * inner, 10 * draw + part));
      const rounded = layers.map((layer) => {
        const step = layer.reduce((most, value) => Math.max(most, Math.abs(value)), 0) / 7;
        return layer.map((value) => step * Math.round(value / step));
      });
      const [sizes, centres] = [3, 4].map((part) => bell(width, 10 * draw + part));
      const [seen, held] = [5, 6].map((part) => {
        const x = bell(rows * width, 10 * draw + part).map(
          (value, at) => value * Math.exp(0.7 * sizes[at % width]) + centres[at % width],
        );
        const run = ([first, second]) =>
          times(
            times(x, first, width).map((value) => Math.max(0, value)),
            second,
            inner,
          );
        return { x, errors: minus(run(layers as never), run(rounded as never)) };
      });
      const fitted = (parameters) => fit(seen.x, seen.errors, width, parameters);
      const [bySvd, byOutput, whole] = [
        await fitted({ rank: 8, rank_cut: 'svd' }),
        await fitted({ rank: 8 }),
        await fitted({ rank: width }),
      ];
      [{ ...bySvd, bias: whole.bias }, bySvd, byOutput, whole].forEach((correction, at) => {
        shares[at] += errorLeft(held.x, held.errors, correction) / squares(held.errors) / draws;
      });
    }
    expectValues(shares, [0.65, 0.51, 0.36, 0.21], 0.1);
    expect(shares).toEqual(shares.toSorted((a, b) => b - a));
  });
});
