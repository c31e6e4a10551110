import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { analyseExperts } from '../../src/jobs/experts/analyse';
import { CancelledError } from '../../src/protocol/errors';
import { context, refusal } from '../support/engine';
import { expectValues, noise, total } from '../support/numbers';
import { modelFolder, tensor } from '../support/safetensors';
import { scratch } from '../support/scratch';
import {
  baseValues,
  changesOf,
  denseEntries,
  denseModel,
  densify,
  dot,
  HIDDEN,
  layered,
  MATRICES,
  mixtral,
  naiveWeights,
  separateEntries,
  sparseModel,
} from './models';

const configOf = ({ output }) => JSON.parse(readFileSync(join(output, 'config.json'), 'utf8'));
const upcycled = (layer, name) => baseValues(layer, name);

function stepOf(changes, weights, divisor = total(weights)) {
  const at = (index) => changes.map((change) => change[index]);
  return changes[0].map((_, index) => dot(weights, at(index)) / divisor);
}

/** A Switch model whose layers' experts are the given numbers. */
function switchModel(stacks) {
  const tensors = {};
  for (const stack in stacks) {
    stacks[stack].forEach((experts, block) =>
      experts.forEach((value, expert) => {
        const name = `${stack}.block.${block}.layer.1.mlp.experts.expert_${expert}.wi.weight`;
        tensors[name] = tensor([value], [1, 1]);
      }),
    );
  }
  return sparseModel(tensors, { model_type: 'switch_transformers', num_experts: 1 });
}

const valuesOf = ({ tensors }) => Object.values(tensors).flatMap(({ values }) => [...values]);

test('each matrix is the Nash-weighted mean of its experts, in a Mistral', async () => {
  const config = { architectures: ['MixtralForCausalLM'], num_local_experts: 3, rope_theta: 5 };
  const found = await densify(mixtral(2, undefined, config), denseModel(2));
  expect(Object.keys(found.tensors)).toHaveLength(7);
  for (const name of MATRICES) {
    const base = baseValues(1, name);
    const changes = changesOf(1, name, base);
    const expected = stepOf(changes, naiveWeights(changes)).map((step, at) => base[at] + step);
    expectValues(found.tensors[`model.layers.1.mlp.${name}.weight`].values, expected, 1e-6);
  }
  expectValues(found.tensors['model.norm.weight'].values, noise(HIDDEN, 99));
  expect(found.dense.dropped).toHaveLength(2);
  expect(configOf(found)).toEqual({
    model_type: 'mistral',
    architectures: ['MistralForCausalLM'],
    intermediate_size: 5,
    rope_theta: 5,
    rms_norm_eps: 1e-5,
    sliding_window: null,
  });
});

test('a model that was only just upcycled gives back its dense model exactly', async () => {
  for (const base of [denseModel(1), undefined]) {
    const { tensors } = await densify(mixtral(1, upcycled), base);
    for (const [name, { shape, values }] of denseEntries(0))
      expect(tensors[`model.layers.0.${name}`]).toMatchObject({ shape, values });
  }
});

test.each([
  { gamma: 0.7 },
  { gamma: 0.5, momentum: 0.9, momentum_angle: 30 },
  { gamma: 0.2, momentum: 0.5, raw_step: true },
  { gamma: 1, bargain: 'first_layer' },
])('propagation with %j follows the recurrence', async (given) => {
  const { gamma, momentum = 0, momentum_angle: degrees = 15 } = given;
  const found = await densify(mixtral(3), denseModel(3), { form: 'propagated', ...given });
  const [real, imaginary] = [Math.cos, Math.sin].map(
    (f) => momentum * f((degrees * Math.PI) / 180),
  );
  let base = [...baseValues(0, 'down_proj')];
  let [u, v, weights] = [base.map(() => 0), base.map(() => 0), undefined];
  for (let layer = 0; layer < 3; layer++) {
    const changes = changesOf(layer, 'down_proj', base);
    if (!weights || !given.bargain) weights = naiveWeights(changes);
    const step = stepOf(changes, weights, given.raw_step ? 1 : undefined);
    [u, v] = [
      step.map((delta, at) => real * u[at] - imaginary * v[at] + delta),
      step.map((_, at) => imaginary * u[at] + real * v[at]),
    ];
    base = base.map((value, at) => value + gamma * u[at]);
    expectValues(found.tensors[`model.layers.${layer}.mlp.down_proj.weight`].values, base, 1e-5);
  }
  expect(found.layers.map((layer) => layer.baseExpert).join()).toBe('dense,propagated,propagated');
});

test.each([
  [30, [1, 2.77942, 4.96385]],
  [0, [1, 2.9, 5.61]],
])('steps of 1 with momentum at %i degrees lead to %j, in each stack', async (angle, expected) => {
  // The raw step towards one far expert has length 1.
  const far = [[100], [100], [100]];
  const parameters = { form: 'propagated', raw_step: true, momentum: 0.9, momentum_angle: angle };
  const found = await densify(switchModel({ decoder: far, encoder: far }), undefined, parameters);
  expectValues(valuesOf(found), [...expected, ...expected], 1e-5);
  expect(Object.keys(found.tensors)[0]).toBe('decoder.block.0.layer.1.DenseReluDense.wi.weight');
  expect(configOf(found)).toEqual({ model_type: 't5', d_ff: 1, feed_forward_proj: 'relu' });
  expect(found.warnings.join()).toMatch(/set routed_scale/);
});

test('without agreement the experts count equally, and the raw step is none', async () => {
  const model = switchModel({ encoder: [[3, -1]] });
  expectValues(valuesOf(await densify(model)), [1]);
  const raw = await densify(model, undefined, { form: 'propagated', raw_step: true });
  expectValues(valuesOf(raw), [0]);
  expect(raw.warnings.join()).toMatch(/No step is taken/);
});

test('shared experts, the routed scale and padding keep what the layers compute', async () => {
  const tensors = layered(2, (layer) =>
    layer === 0
      ? denseEntries(0, 'mlp', 4)
      : [...separateEntries(1, 'mlp', {}, upcycled), ...denseEntries(7, 'mlp.shared_experts', 2)],
  );
  const config = { model_type: 'deepseek_v3', num_hidden_layers: 2, routed_scaling_factor: 2 };
  const found = await densify(sparseModel(tensors, config));
  const run = (model, module) => {
    const apply = (name, input) => {
      const { values, shape } = model[`model.layers.${module}.${name}.weight`];
      return Array.from({ length: shape[0] }, (_, row) => dot(input, values.slice(row * shape[1])));
    };
    const [gate, up] = ['gate_proj', 'up_proj'].map((name) => apply(name, [0.3, -1, 2]));
    return apply(
      'down_proj',
      gate.map((value, at) => (value / (1 + Math.exp(-value))) * up[at]),
    );
  };
  expectValues(run(found.tensors, '0.mlp'), run(tensors, '0.mlp'));
  const [routed, shared] = ['experts.0', 'shared_experts'].map((m) => run(tensors, `1.mlp.${m}`));
  expectValues(
    run(found.tensors, '1.mlp'),
    routed.map((value, at) => 2 * value + shared[at]),
    1e-6,
  );
  expect(configOf(found)).toMatchObject({ intermediate_size: 7, first_k_dense_replace: 2 });

  const alone = await densify(sparseModel(tensors, config), undefined, { keep_shared: false });
  expect([configOf(alone).intermediate_size, alone.dense.dropped.length]).toEqual([5, 4]);
});

test('what cannot be made dense is refused, and leaves nothing', async () => {
  const folder = scratch();
  const refused = (model, parameters = {}, out = join(folder, 'out')) =>
    refusal(analyseExperts({ model, out, parameters, force: true }, context));
  const model = mixtral(2);
  expect(await refused(mixtral(1, undefined, { model_type: 'olmoe' }))).toMatch(/No dense arch/);
  expect(await refused(modelFolder('bare', layered(1, separateEntries)))).toMatch(/config\.json/);
  expect(await refused(model, { gamma: 2 })).toMatch(/Set form=propagated/);
  expect(await refused(model, {}, join(folder, 'a.safetensors'))).toMatch(/Name a folder/);
  expect(await refused(model, {}, model)).toMatch(/never overwritten/);
  expect(await refused(model, { form: 'propagated', gamma: 1e30 })).toMatch(/too large/);
  expect(readdirSync(folder)).toEqual([]);
});

test('cancelling leaves nothing, and only force replaces an earlier output', async () => {
  const request = { model: mixtral(1), out: join(scratch(), 'out') };
  const controller = new AbortController();
  const cancelling = {
    ...context,
    signal: controller.signal,
    onProgress: () => controller.abort(),
  };
  await expect(analyseExperts(request, cancelling)).rejects.toThrow(CancelledError);
  expect(existsSync(request.out)).toBe(false);

  await analyseExperts(request, context);
  expect(await refusal(analyseExperts(request, context))).toMatch(/--force to replace/);
  await analyseExperts({ ...request, force: true, parameters: { shard_size: 100 } }, context);
  expect(readdirSync(request.out)).toContain('model.safetensors.index.json');
});
