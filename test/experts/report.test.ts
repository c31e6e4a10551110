import { expect, test } from 'vitest';
import { renderExperts } from '../../src/cli/renderExperts';
import { refusal } from '../support/engine';
import { expectValues, noise, total } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import {
  baseValues,
  changesOf,
  denseEntries,
  denseModel,
  dot,
  EXPERTS,
  fusedEntries,
  layered,
  MATRICES,
  mixtral,
  naiveWeights,
  report,
  separateEntries,
  sparseModel,
} from './models';

const cosine = (a, b) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));

/** One layer whose experts are the given vectors. */
function vectorExperts(vectors, more = {}) {
  const entries = vectors.map((values, at) => [
    `h.0.mlp.experts.${at}.up.weight`,
    tensor(values, [1, values.length]),
  ]);
  return modelFile({ ...Object.fromEntries(entries), ...more });
}

test('weights, gains and cosines are those of the changes from the dense model', async () => {
  const { layers, notes, charts } = await report(mixtral(2), denseModel(2));
  expect(layers.map(({ name }) => name)).toEqual(
    [0, 1].map((layer) => `model.layers.${layer}.block_sparse_moe`),
  );
  layers.forEach((found, layer) => {
    const changes = MATRICES.map((name) => changesOf(layer, name, baseValues(layer, name)));
    expect(found.matrices.map(({ name }) => name)).toEqual(MATRICES);
    found.matrices.forEach(({ weights, gains, shares }, at) => {
      const expected = naiveWeights(changes[at]);
      expectValues(weights, expected, 1e-5);
      expectValues(
        [...gains, ...shares],
        [...expected.map((a) => 1 / a), ...expected.map((a) => a / total(expected))],
        1e-5,
      );
    });
    const whole = (expert) => changes.flatMap((ofMatrix) => ofMatrix[expert]);
    const mean = whole(0).map((value, at) => value + whole(1)[at] + whole(2)[at]);
    expect(found.cosines[2][0]).toBeCloseTo(cosine(whole(0), whole(2)), 4);
    expect(found.meanCosines[1]).toBeCloseTo(cosine(whole(1), mean), 5);
  });
  expect(notes[0]).toMatch(/2 layers.*dense model/);
  expect(charts.map(({ kind }) => kind).join()).toBe('heatmap,curve,bars,curve,heatmap,heatmap');
  expect(charts[0].cells[1].map(({ value }) => value)).toEqual(layers[1].shares);
  expect(charts.at(-1).title).toBe('Cosines in layers.1');
});

test('fused tensors and a shared expert give the same figures', async () => {
  const [expected] = (await report(mixtral(1), denseModel(1))).layers;
  const withShared = (entriesOf, module) =>
    sparseModel(layered(1, () => [...entriesOf(0), ...denseEntries(0, module)]));
  for (const [model, base, kind] of [
    [sparseModel(layered(1, fusedEntries)), denseModel(1), 'dense'],
    [withShared(separateEntries, 'mlp.shared_experts'), undefined, 'shared'],
    [withShared(fusedEntries, 'mlp.shared_expert'), undefined, 'shared'],
  ]) {
    const [found] = (await report(model, base)).layers;
    expect(found).toEqual({ ...expected, name: 'model.layers.0.mlp', baseExpert: kind });
  }
});

test('without a base of the same shape, it says that it measures from zero', async () => {
  const withShared = (width) =>
    sparseModel(
      layered(1, () => [...separateEntries(0), ...denseEntries(0, 'mlp.shared_expert', width)]),
    );
  for (const found of [
    await report(withShared(8)),
    await report(withShared(5), undefined, { shared_base: false }),
  ]) {
    expect(found.layers[0].baseExpert).toBe('zero');
    expect(found.notes[0]).toMatch(/measured from zero/);
  }
});

test('a bias is appended to its matrix, also in transposed fused tensors', async () => {
  const model = modelFile({
    'h.0.mlp.experts.gate_up_proj': tensor([1, 0, 1, 1, -1, 1], [3, 1, 2]),
    'h.0.mlp.experts.gate_up_proj_bias': tensor([0, 0, 0, 0, 2, 0], [3, 2]),
  });
  const { layers, notes } = await report(model);
  expectValues(layers[0].matrices[0].weights, [1, 0.5, 0.5], 1e-7);
  expectValues(layers[0].matrices[0].gains, [1, 2, 2], 1e-7);
  expect(notes.join()).toMatch(/count as one/);
});

test('experts in MXFP4 are decoded', async () => {
  // Codes 2, 7 and 10 are 1, 6 and -1, and the scales are 2, 1, 1/2 and 4.
  const blocks = new Uint8Array(64).fill(0x22, 0, 32).fill(0x07, 32, 48).fill(0xaa, 48);
  const model = modelFile({
    'h.0.mlp.experts.down_proj_blocks': tensor(blocks, [2, 1, 2, 16], 'U8'),
    'h.0.mlp.experts.down_proj_scales': tensor([128, 127, 126, 129], [2, 1, 2], 'U8'),
  });
  const [{ matrices, cosines }] = (await report(model)).layers;
  const norms = [Math.sqrt(32 * 4 + 32), Math.sqrt(16 * 9 + 32 * 16)];
  expectValues(matrices[0].norms, norms, 1e-9);
  expect(cosines[0][1]).toBeCloseTo((16 * 6 - 32 * 4) / (norms[0] * norms[1]), 4);
});

test('many long experts are measured across slices, in the order of their numbers', async () => {
  const vectors = Array.from({ length: 11 }, (_, at) => noise(1003, at).map((x) => x * (at + 1)));
  for (const experts of [vectors, [noise(530_001, 1), noise(530_001, 2)]]) {
    const [{ matrices, cosines }] = (await report(vectorExperts(experts))).layers;
    const norms = experts.map((values) => Math.sqrt(dot(values, values)));
    expectValues(matrices[0].norms, norms, 1e-8);
    expectValues(
      cosines.at(-2),
      experts.map((values) => cosine(values, experts.at(-2))),
      1e-5,
    );
  }
});

test('a layer without agreement is named and marked, and has no NaN', async () => {
  const found = await report(vectorExperts([1, -1].map((sign) => [sign, 0])));
  expect(found.layers[0]).toMatchObject({ agreed: false, shares: [0.5, 0.5] });
  expect(found.warnings.join()).toMatch(/No agreement in 1 layer \(h\.0\.mlp\)/);
  expect(found.charts[0].cells[0][0].marked).toBe(true);
  expect(JSON.parse(JSON.stringify(found))).toEqual(found);
  expect(renderExperts(found)).toMatch(/h\.0\.mlp +2 +-1\.000 +50\.0% \(0\).*no agreement/);
});

test('what cannot be compared is refused', async () => {
  const refused = (...request) => refusal(report(...request));
  expect(await refused(denseModel(1))).toMatch(/not a mixture of experts/);
  expect(await refused(mixtral(2), denseModel(1))).toMatch(/no dense down_proj.*layers\.1/);
  expect(await refused(mixtral(1), denseModel(1, 4))).toMatch(/is 3 × 4 F32.*are 3 × 5/);
  expect(await refused(vectorExperts([[1], [1, 2]]))).toMatch(/another shape in expert 1/);
  expect(await refused(vectorExperts([[1], [NaN]]))).toMatch(/experts\.1\.up\.weight" has NaN/);
  const beside = (name) => vectorExperts([[1], [2]], { [`h.0.mlp.experts.${name}`]: [1] });
  expect(await refused(beside(`${EXPERTS}.up.weight`))).toMatch(/expert 2 has no up\.weight/);
  expect(await refused(beside('0.up.qzeros'))).toMatch(/quantized/);
  expect(await refused(mixtral(1), undefined, { gama: 1 })).toMatch(/Did you mean "gamma"/);
  expect(await refused(mixtral(1), undefined, { form: 'propagated' })).toMatch(/Name an output/);
});
