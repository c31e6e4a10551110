import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { MANIFEST_KEY } from '../../src/checkpoint/manifest';
import { withScratch } from '../../src/compute/memory';
import { openModel } from '../../src/jobs/models';
import { layerGrid, previewQuantization } from '../../src/jobs/quantize/preview';
import { matrixOf } from '../../src/methods/quantize/grid/bands';
import { codesOf, fitGrid, lossesOf } from '../../src/methods/quantize/grid/grid';
import { afterShifting, overlapOf } from '../../src/methods/quantize/wes/charts';
import { fitShifts, gridOf, spanShifted } from '../../src/methods/quantize/wes/shifts';
import { context, refusal } from '../support/engine';
import { expectValues, noise, QUICK, total } from '../support/numbers';
import { modelFile, readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import {
  DEPTHWISE,
  magnitudes,
  nearest,
  normal,
  onnxFile,
  quantize,
  runFile,
} from './tinyNetworks';

const SCHEME = { bits: 8, granularity: 'channel', group_size: 128, symmetric: false, clip: 1 };
const EXAMPLE = matrixOf(Float32Array.of(-1, 1.55, -0.1, 0.15, -0.002, 0.004), 3);

function fit(matrix, search, scheme = {}) {
  return withScratch(() => fitShifts({ matrix, search, scheme: { ...SCHEME, ...scheme } }));
}

function meanError(matrix, grid) {
  return lossesOf(matrix, [grid])[0].error / matrix.source.count;
}

function errorOf(matrix, search, scheme = { bits: 8 }) {
  return meanError(matrix, gridOf(fit(matrix, search, scheme), matrix, scheme.bits));
}

function unevenWeights(seed, channels = 32, width = 9) {
  const sizes = magnitudes(channels, 1000 + seed, 8);
  return normal(channels * width, seed).map((value, at) => value * sizes[Math.floor(at / width)]);
}

/** The method for one target range, given as a multiple of the widest channel's, in float64. */
function naive(weights, channels, { target = 1, share = 1, bits = 8 } = {}) {
  const [width, top] = [weights.length / channels, 2 ** bits - 1];
  const rows = Array.from({ length: channels }, (_, row) => [
    ...weights.subarray(row * width, (row + 1) * width),
  ]);
  const reaches = rows.map((row) => Math.max(...row.map(Math.abs)));
  const shifts = reaches.map((reach) =>
    reach ? Math.min(15, Math.floor(Math.log2((target * Math.max(...reaches)) / reach))) : 0,
  );
  const shifted = rows.flatMap((row, at) => row.map((value) => value * 2 ** shifts[at]));
  const [low, high] = [share * Math.min(0, ...shifted), share * Math.max(0, ...shifted)];
  const scale = (high - low) / top;
  const zero = nearest(-low / scale);
  const restored = shifted.map((value, at) => {
    const code = Math.min(top, Math.max(0, nearest(value / scale) + zero));
    return (scale * (code - zero)) / 2 ** shifts[Math.floor(at / width)];
  });
  const error = total(restored.map((value, at) => (value - weights[at]) ** 2)) / weights.length;
  return { shifts, scale, zero, restored, error };
}

async function shiftsIn(path) {
  const { layers } = JSON.parse((await openModel(path)).metadata.get(MANIFEST_KEY));
  return layers.map(({ shifted }) => shifted);
}

describe('a worked example', () => {
  const fitted = fit(EXAMPLE, false);
  const gridFor = (shifts) =>
    gridOf({ shifts, ...spanShifted(fitted, shifts, SCHEME) }, EXAMPLE, 8);

  test('has the shifts, codes and error that follow by hand', () => {
    expect([[...fitted.shifts], fitted.zero]).toEqual([[0, 3, 8], 100]);
    expect(fitted.scale).toBeCloseTo(0.01, 8);
    const grid = gridOf(fitted, EXAMPLE, 8);
    expect([...codesOf(EXAMPLE, grid)]).toEqual([0, 255, 20, 220, 49, 202]);
    expect(meanError(EXAMPLE, grid) / 5.086e-11).toBeCloseTo(1, 3);
  });

  test('loses its narrow channel without shifts', () => {
    const grid = gridFor(new Uint8Array(3));
    expect([...codesOf(EXAMPLE, grid).subarray(4)]).toEqual([100, 100]);
    expect(meanError(EXAMPLE, grid) / 3.333e-6).toBeCloseTo(1, 3);
    expect(overlapOf(fitted)).toBeCloseTo(0.3668, 4);
    expect(overlapOf(afterShifting(fitted))).toBeCloseTo(0.7956, 4);
  });

  test('is the same with every shift one higher', () => {
    const shifts = Uint8Array.of(1, 4, 9);
    expect(spanShifted(fitted, shifts, SCHEME).scale).toBeCloseTo(0.02, 8);
    expect(gridFor(shifts)).toEqual(gridOf(fitted, EXAMPLE, 8));
  });
});

describe('the searches', () => {
  const scanned = (weights, channels, points) =>
    Math.min(
      ...Array.from(
        { length: points },
        (_, at) => naive(weights, channels, { target: 2 ** (at / points) }).error,
      ),
    );

  test('no scan of the octave finds better shifts', () => {
    for (let seed = 0; seed < 20; seed++) {
      const weights = unevenWeights(seed);
      expect(errorOf(matrixOf(weights, 32), true)).toBeLessThan(scanned(weights, 32, 300) * 1.0001);
    }
  });

  test('a large layer, which tries only promising shifts, comes within 1% of a scan', () => {
    const weights = unevenWeights(1, 96, 200);
    expect(errorOf(matrixOf(weights, 96), true)).toBeLessThan(scanned(weights, 96, 24) * 1.01);
  });

  test('shifts beat one scale, searching beats not, and free scales beat both', () => {
    const gains = Array.from({ length: 20 }, (_, seed) => {
      const matrix = matrixOf(unevenWeights(seed), 32);
      const plain = (granularity) => meanError(matrix, fitGrid(matrix, { ...SCHEME, granularity }));
      const errors = [errorOf(matrix, false), errorOf(matrix, true), plain('channel')];
      return errors.map((error) => plain('tensor') / error);
    });
    const [unsearched, searched, perChannel] = [0, 1, 2].map(
      (kind) => gains.map((gain) => gain[kind]).sort((a, b) => a - b)[10],
    );
    expect(unsearched).toBeGreaterThan(3);
    expect(searched).toBeGreaterThan(unsearched);
    expect(perChannel).toBeGreaterThan(searched);
  });

  test('clipping takes the best share from 0.5 to 1, or the one that is given', () => {
    const weights = unevenWeights(3, 16, 64);
    const errorAt = (share) => naive(weights, 16, { share, bits: 4 }).error;
    const best = Math.min(...Array.from({ length: 51 }, (_, step) => errorAt(0.5 + step / 100)));
    const found = (clip) => errorOf(matrixOf(weights, 16), false, { bits: 4, clip });
    expect(best).toBeLessThan(0.995 * errorAt(1));
    expect(found('mse') / best).toBeCloseTo(1, 4);
    expect(found(0.9) / errorAt(0.9)).toBeCloseTo(1, 4);
  });

  test('any layer gets the plain shifts unsearched, and no search makes it worse', () => {
    const sizes = [fc.integer({ min: 1, max: 80 }), fc.integer({ min: 2, max: 20 })];
    fc.assert(
      fc.property(fc.nat(1000), fc.integer({ min: 2, max: 8 }), ...sizes, (seed, bits, ...size) => {
        const weights = unevenWeights(seed, ...size);
        const matrix = matrixOf(weights, size[0]);
        expect([...fit(matrix, false).shifts]).toEqual(naive(weights, size[0]).shifts);
        const searched = errorOf(matrix, true, { bits });
        expect(searched).toBeLessThanOrEqual(errorOf(matrix, false, { bits }));
        expect(errorOf(matrix, true, { bits, clip: 'mse' })).toBeLessThanOrEqual(searched);
      }),
      QUICK,
    );
  });
});

describe('limits', () => {
  test('zero channels are not shifted, and those at the cap are listed', async () => {
    const model = modelFile({
      'a.weight': tensor([1, -1, 0, 0, 1e-7, 0, 0.3, 0.1], [4, 2]),
      'b.weight': tensor([0, 0, 0, 0], [2, 2]),
    });
    const parameters = { format: 'float', search_shifts: false };
    const report = await quantize({ model, method: 'wes', parameters }, 'out.safetensors');
    expect((await shiftsIn(report.output)).map(({ shifts }) => shifts)).toEqual(['00f1', '00']);
    expect(report.notes).toContain('Channels at the largest shift, 15: a (2).');
    expectValues(readSafetensors(report.output).tensors['b.weight'].values, [0, 0, 0, 0]);
  });

  test.each([
    ['F16', 11, 2 ** -24],
    ['BF16', 8, 2 ** -133],
  ])('every step is exact in %s', (scaleType, digits, finest) => {
    const sizes = magnitudes(40, 5, 20);
    const weights = noise(40 * 8, 1).map((value, at) => 0.1 * value * sizes[at >> 3]);
    const matrix = matrixOf(weights, 40);
    const grid = gridOf(fit(matrix, true, { scaleType, clip: 'mse' }), matrix, 8);
    for (const step of grid.scales) {
      const unit = Math.max(finest, 2 ** (Math.floor(Math.log2(step)) - digits + 1));
      expect(step % unit).toBe(0);
    }
    expect(meanError(matrix, grid)).toBeLessThan(1.5 * errorOf(matrix, true));
  });

  test('a shift is lowered until its bias fits an int32', async () => {
    // With an input step of 0.02 and a scale of 0.01, a shift of 15 overflows from a bias of 6.6 on.
    const model = onnxFile([2], ({ x, op, weight }) => {
      const weights = weight('w', [-1, 1.55, 1e-6, 0, 1e-6, 0], [3, 2]);
      return op('Gemm', [x, weights, weight('b', [0, 20, 6])], { transB: 1 });
    });
    const data = writeSafetensors(join(scratch(), 'data.safetensors'), {
      x: tensor([0, 5.1, 0, 5.1], [2, 2]),
    });
    const parameters = { activation_bits: 8, search_shifts: false, clip: 1, test_samples: 0 };
    const report = await quantize({ model, method: 'wes', data, parameters });
    expect(report.parameters.calibration).toBe('per_example');
    expect((await shiftsIn(report.output))[0].shifts).toBe('0df');
    expect(report.notes.join()).toMatch(/shifted less.*: w \(1\)/);
    expect(report.notes.join()).not.toMatch(/would overflow/);
    expectValues(await runFile(report.output, [1, 2], [1, 2]), [2.1, 20, 6], 1e-4);
  });

  test('a share that is none is refused', async () => {
    const step = { model: DEPTHWISE, method: 'wes', parameters: { clip: 2 } };
    expect(await refusal(quantize(step))).toMatch(/"clip".*from 0.01 to 1/s);
  });
});

describe('whole models', () => {
  // The runtime rounds the input of a product with [inputs, outputs] codes, so that one is stored as floats.
  test.each([
    [8, 'qdq', 1],
    [4, 'qdq', 1],
    [5, 'float', 0],
  ])('the graph computes with the shifted %i-bit grid, as %s', async (bits, format, transB) => {
    const [kernels, columns] = [unevenWeights(1, 6, 9), unevenWeights(2, 4, 6)];
    const [gamma, beta, input] = [normal(6, 3), normal(6, 4), normal(54, 5)];
    const model = onnxFile([6, 3, 3], ({ x, op, weight, norm }) => {
      const map = op('Conv', [x, weight('conv', kernels, [6, 1, 3, 3])], { group: 6 });
      const turned = columns.map((_, at) => columns[(at % 4) * 6 + (at >> 2)]);
      const fc = transB ? weight('fc', columns, [4, 6]) : weight('fc', turned, [6, 4]);
      return op('Gemm', [op('Flatten', [norm(map, 'bn', gamma, beta)]), fc], { transB });
    });
    const parameters = { bits, format, search_shifts: false, clip: 0.95 };
    const { output } = await quantize({ model, method: 'wes', parameters });

    const folded = kernels.map((value, at) => value * gamma[Math.floor(at / 9)]);
    const how = { bits, share: 0.95 };
    const [conv, fc] = [naive(folded, 6, how), naive(columns, 4, how)];
    const hidden = [...beta].map(
      (bias, row) =>
        bias +
        total(conv.restored.slice(row * 9, row * 9 + 9).map((w, at) => w * input[row * 9 + at])),
    );
    const expected = [0, 1, 2, 3].map((row) =>
      total(hidden.map((value, at) => value * fc.restored[row * 6 + at])),
    );
    expectValues(await runFile(output, input, [1, 6, 3, 3]), expected, 1e-5);
    expect(await shiftsIn(output)).toEqual(
      [conv, fc].map(({ scale, zero, shifts }) => ({
        scale: expect.closeTo(scale, 6),
        zero,
        shifts: shifts.map((shift) => shift.toString(16)).join(''),
      })),
    );
  });

  test('the depthwise sample keeps more than under one scale, as its preview says', async () => {
    const parameters = { bits: 4 };
    const step = { model: DEPTHWISE, method: 'wes', parameters };
    const shifted = await quantize(step);
    const plain = await quantize({
      ...step,
      method: 'rtn',
      parameters: { ...parameters, granularity: 'tensor', symmetric: false, clip: 'mse' },
    });
    expect(shifted.error).toBeLessThan(0.8 * plain.error);
    expect((await previewQuantization({ step }, context)).error / shifted.error).toBeCloseTo(1, 1);

    expect(shifted.charts[0].series[0].points).toHaveLength(shifted.layers.length);
    for (const { charts } of shifted.layers)
      for (const { min } of charts[0].panels) expect(min.length).toBeLessThanOrEqual(128);
    const [, { name, charts }] = shifted.layers;
    expect((await layerGrid({ step, layer: name }, context)).charts).toEqual(charts);
  });
});
