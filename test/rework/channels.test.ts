// Removing channels has to compute what zeroing them does, whatever they pass through.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { randomFrom, shuffled } from '../../src/compute/random';
import { floatTensor } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { diffModels } from '../../src/jobs/diff';
import { openModel } from '../../src/jobs/models';
import { openSource } from '../../src/jobs/running/source';
import { Channels } from '../../src/methods/model/channels';
import { sampleFeeds, weightsOf } from '../../src/methods/training/trainee';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { distance, onnxFile, runFile } from '../support/quantize';
import { fixture, scratch, writeFile } from '../support/scratch';
import { CNN, rework, VIT, weightsIn } from './support';

async function traineeOf(path) {
  const checkpoint = await openModel(path);
  const { model, runnable } = await openSource(checkpoint, 'onnx', {
    foldBatchNorm: false,
    ownBiases: false,
  });
  const settings = { path, folders: runnable.folders, config: checkpoint.config };
  return { model, path, graph: model.prepared.graph, layers: model.layers, settings, seed: 0 };
}

const exported = (name) =>
  writeFile(
    join(scratch(), 'model.onnx'),
    gunzipSync(readFileSync(fixture('gradients', `${name}.onnx.gz`))),
  );

/** A residual unit, a squeeze-and-excitation gate, a concatenation and a flattened map. */
const tangled = () =>
  onnxFile(
    (builder, weight) => {
      const op = builder.op.bind(builder);
      const conv = (name, x, shape) =>
        op('Conv', [x, weight(name, [...shape, 1, 1]), weight(`${name}.bias`, [shape[0]])]);
      const input = builder.input('x', 'float32', ['batch', 3, 4, 4]);
      const stem = op('Relu', [conv('stem', input, [8, 3])]);
      const sum = op('Add', [
        stem,
        conv('second', op('Relu', [conv('first', stem, [6, 8])]), [8, 6]),
      ]);
      const pooled = op('ReduceMean', [sum], { axes: [2, 3] });
      const gate = op('Sigmoid', [
        conv('excite', op('Relu', [conv('squeeze', pooled, [4, 8])]), [8, 4]),
      ]);
      const side = op('PRelu', [conv('side branch', input, [5, 3]), weight('slopes', [5, 1, 1])]);
      const joined = op('Concat', [op('Mul', [sum, gate]), input, side], { axis: 1 });
      return op('Gemm', [op('Flatten', [joined]), weight('head', [256, 7])]);
    },
    ['batch', 7],
  );

async function outputOf(graph, weights, feeds) {
  const found = await (
    await Session.ofGraph(graph, weights, 1)
  ).use((session) => session.run(feeds));
  return found[graph.outputs[0].name].data;
}

test.each([
  ['a depthwise CNN', () => CNN.model],
  ['a ViT', () => VIT.model],
  ['a tangled graph', tangled],
  ...['ResNetForImageClassification', 'BertForSequenceClassification', 'LlamaForCausalLM'].map(
    (name) => [name, () => exported(name)],
  ),
])('%s computes the same with random channels removed as with them zeroed', async (_, path) => {
  const trainee = await traineeOf(path());
  const [channels, weights, random] = [
    await Channels.of(trainee, context),
    weightsOf(trainee),
    randomFrom(1),
  ];
  const kept = new Map(
    channels.groups.map((group) => [
      group,
      shuffled([...Array(group.size).keys()], random).slice(0, Math.ceil(0.7 * group.size)),
    ]),
  );
  const feeds = await sampleFeeds(trainee, 3);
  for (const { type, data } of Object.values(feeds))
    if (type === 'float32') data.set(noise(data.length, 5));
  const zeroed = new Map(weights);
  for (const [name, mask] of channels.masks(kept))
    zeroed.set(
      name,
      weights.get(name).map((x, at) => x * mask[at]),
    );

  const narrowed = await outputOf(
    channels.narrowing(kept).graph,
    channels.slice(weights, kept),
    feeds,
  );
  expect(distance(narrowed, await outputOf(trainee.graph, zeroed, feeds))).toBeLessThan(1e-5);
  expect(distance(narrowed, await outputOf(trainee.graph, weights, feeds))).toBeGreaterThan(1e-4);
});

test('channels that are added or multiplied go together', async () => {
  const { groups } = await Channels.of(await traineeOf(tangled()), context);
  expect(groups.map(({ producers }) => producers.map(({ name }) => name).sort())).toEqual([
    ['excite', 'second', 'stem'],
    ['first'],
    ['squeeze'],
    ['side branch'],
  ]);
});

test('the channels that matter least go, and the multiply-adds are counted', async () => {
  const scaled = (count, width, seed, isWeak) =>
    noise(count, seed).map((x, at) => (isWeak(at, width) ? 1e-5 * x : x));
  const model = onnxFile(
    (builder, weight) => {
      const x = builder.input('x', 'float32', ['batch', 5]);
      // Channel 1 is hardly made, and channel 6 is hardly read.
      const hidden = builder.op('MatMul', [
        x,
        weight(
          'up',
          [5, 8],
          scaled(40, 8, 1, (at, width) => at % width === 1),
        ),
      ]);
      const down = weight(
        'down',
        [8, 3],
        scaled(24, 3, 2, (at, width) => Math.floor(at / width) === 6),
      );
      return builder.op('MatMul', [builder.op('Relu', [hidden]), down]);
    },
    ['batch', 3],
  );
  const report = await rework(
    'prune',
    'magnitude',
    { model },
    { pattern: 'channels', sparsity: 0.25, latency: true },
    { name: 'out.onnx' },
  );
  expect([report.before.multiplyAdds, report.after.multiplyAdds]).toEqual([64, 48]);
  expect(report.latency.outputMs).toBeGreaterThan(0);
  const feeds = { x: floatTensor(noise(20, 3), [4, 5]) };
  expect(distance(await runFile(report.output, feeds), await runFile(model, feeds))).toBeLessThan(
    1e-4,
  );
});

test('a compute budget is kept and nearly used up, and the diff compares the channels that are left', async () => {
  const step = { ...CNN, layers: [{ match: 'stem', keep: true }] };
  const { before, after, layers, output } = await rework('prune', 'magnitude', step, {
    pattern: 'channels',
    compute: 0.5,
  });
  expect(after.multiplyAdds / before.multiplyAdds).toSatisfy(
    (share) => share <= 0.5 && share > 0.47,
  );
  expect(after.bytes).toBeLessThan(0.7 * before.bytes);
  expect(layers[0].shape).toEqual(layers[0].sourceShape);
  const diff = await diffModels({ a: output, b: CNN.model }, context);
  expect(diff.skipped).toEqual([]);
  expect(diff.tensors.map(({ relativeError }) => relativeError)).toEqual(diff.tensors.map(() => 0));
  expect(diff.tensors.length).toBeGreaterThanOrEqual(
    Object.keys(await weightsIn(output)).length - 4,
  );
});

test('a model whose channels are all tied down is refused, with the reasons', async () => {
  const model = onnxFile(
    (builder, weight) => {
      const hidden = builder.op('MatMul', [
        builder.input('x', 'float32', ['batch', 5]),
        weight('up', [5, 8]),
      ]);
      return builder.op('MatMul', [builder.op('Softmax', [hidden]), weight('down', [8, 3])]);
    },
    ['batch', 3],
  );
  expect(await refusal(rework('prune', 'magnitude', { model }, { pattern: 'channels' }))).toMatch(
    /None of its channels can be removed.*pass through Softmax: up/,
  );
});
