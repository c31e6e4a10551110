import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { gaussians, randomFrom, shuffled } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { Journal } from '../../src/jobs/learning/journal';
import { principalPlaces } from '../../src/methods/adapt/gradTransformer/charts';
import { gapRecovered } from '../../src/methods/adapt/gradTransformer/controls';
import {
  blockError,
  freshWeights,
  generate,
  networkOf,
  stacked,
} from '../../src/methods/adapt/gradTransformer/network';
import { meanOf, packingOf, patched } from '../../src/methods/adapt/gradTransformer/packing';
import { ridge } from '../../src/methods/adapt/gradTransformer/ridge';
import { scaled, scalingOf, unscaled } from '../../src/methods/adapt/gradTransformer/scaling';
import { CancelledError } from '../../src/protocol/errors';
import { context, refusal } from '../support/engine';
import { expectValues, noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { scratch, writeFile } from '../support/scratch';
import { CNN, resultOf, rework, titlesOf, VIT, weightsIn } from './support';

const floats = (...values) => Float32Array.from(values);
const layer = (module, shape, axis = 0) => ({ name: module, module, shape, axis });
const lora = (rank, alpha) => ({ update: 'lora', rank, lora_alpha: alpha });
const adapt = (step, parameters, how?) =>
  rework('adapt', 'grad_transformer', step, parameters, how);
const partOf = ({ output }, name) => join(output, 'weightsmith-parts', `${name}.safetensors`);

async function changeBy(update, { alpha = 1, start = [0, 0, 0, 0], axis = 0 } = {}) {
  const packing = packingOf([layer('w', [2, 2], axis)], lora(1, alpha));
  const side = { packing, base: new Map([['w', floats(0, 0, 0, 0)]]), start: floats(...start) };
  return [...(await patched(side, update, context)).get('w')];
}

test('the gap recovered is that of the paper, and undefined where there is none', () => {
  expect(gapRecovered(61.02, { small: 48.43, direct: 58.66 })).toBeCloseTo(123.07, 2);
  expect(gapRecovered(61.02, { small: 58.66, direct: 58.66 })).toBeUndefined();
});

test('an update is added to the shared start, whichever way the matrix is stored', async () => {
  const how = { alpha: 2, start: [1, 0, 0, 0] };
  expect(await changeBy(floats(0, 1, 1, 2), how)).toEqual([2, 2, 4, 4]);
  expect(await changeBy(floats(0, 1, 1, 2), { ...how, axis: 1 })).toEqual([2, 4, 2, 4]);
});

test('pooling averages the factors, and not their products', async () => {
  const pooled = meanOf([floats(1, 0, 1, 0), floats(0, 1, 0, 1)]);
  expect(await changeBy(pooled)).toEqual([0.25, 0.25, 0.25, 0.25]);
});

test("a block is query A, query B, value A and value B, and Qwen's has 12,800 numbers", () => {
  const layers = [0, 1].flatMap((at) => [
    layer(`model.layers.${at}.self_attn.q_proj`, [2048, 2048]),
    layer(`model.layers.${at}.self_attn.v_proj`, [256, 2048]),
  ]);
  const shape = '2x2048,2048x2,2x2048,256x2';
  expect(packingOf(layers, lora(2, 32)).blocks).toEqual([
    { name: 'model.layers.0', shape, start: 0, count: 12_800 },
    { name: 'model.layers.1', shape, start: 12_800, count: 12_800 },
  ]);
});

const differences = (...shapes) =>
  packingOf(
    shapes.map((shape, at) => layer(`fc${at}`, shape)),
    { update: 'difference' },
  );

test('the loss is Eq. 10', async () => {
  const builder = new GraphBuilder();
  const [predicted] = ['p', 'large'].map((name) => builder.input(name, 'float32'));
  builder.output('loss', blockError(builder, predicted, differences([1, 2], [1, 2])));
  const feeds = { p: floatTensor([0, 0, 0, 0], [1, 4]), large: floatTensor([1, 2, 3, 4], [1, 4]) };
  const session = await Session.ofGraph(builder.graph, new Map(), 1);
  expect((await session.use(() => session.run(feeds))).loss.data[0]).toBe(15);
});

test.each([
  [1e-9, 8],
  [2, 6],
  [1e9, 4],
  [undefined, 4 + 8 / (2 + 0.02 / 3)],
])('ridge at rho = %s gives %s', async (rho, wanted) => {
  const pairs = [1, 2, 3].map((x) => ({ small: floats(x), large: floats(2 * x) }));
  expect((await ridge(pairs, [floats(4)], context, rho))[0][0]).toBeCloseTo(wanted, 4);
});

test('scaling is by block and can be undone, and updates without variance are refused', () => {
  const { blocks } = differences([1, 2], [1, 1], [1, 1]);
  const updates = [floats(1, 7, 10, 5), floats(3, -7, 30, 5)];
  const scaling = scalingOf(updates, blocks, 'model');
  expectValues(scaled(updates[0], blocks, scaling), [-0.2, 1.4, -1, 0], 1e-6);
  expectValues(unscaled(floats(-0.2, 1.4, -1, 9), blocks, scaling), updates[0], 1e-5);
  expect(() => scalingOf([updates[0], updates[0]], blocks, 'model')).toThrow(/are the same/);
});

test('principal components keep the distances within a plane', async () => {
  const rows = [floats(2, 0, 1), floats(-2, 0, 1), floats(0, 1, 1), floats(0, -1, 1)];
  const [place] = await principalPlaces(rows, [floats(3, 4, 9)], context);
  expect(place.map(Math.abs)).toEqual([3, 4]);
});

test('the decoder sees only earlier blocks, and generates what training would predict from them', async () => {
  const packings = {
    small: differences([1, 3], [1, 2]),
    large: differences([1, 2], [1, 2], [1, 3]),
  };
  const graph = networkOf(packings, { width: 8, depth: 1, heads: 2 });
  const inputs = [noise(5, 1), noise(5, 2)];
  await (
    await Session.ofGraph(graph, freshWeights(graph, 0), 1)
  ).use(async (session) => {
    const forced = async (rows) =>
      (await session.run({ small: stacked(inputs), large: stacked(rows) })).predicted.data;
    const generated = await generate(session, inputs, packings.large, context);
    const before = await forced(generated);
    expectValues(before, stacked(generated).data, 1e-6);
    generated[0][2] += 1;
    const moved = Array.from(await forced(generated), (x, at) => Number(x !== before[at]));
    expect(moved).toEqual([0, 0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0]);
  });
});

function mlp(widths, seed = 0) {
  const random = randomFrom(seed);
  return onnxFile(
    (builder, weight) =>
      widths.slice(1).reduce(
        (x, outputs, at) => {
          const values = gaussians(widths[at] * outputs, random, Math.sqrt(2 / widths[at]));
          const y = builder.op('MatMul', [x, weight(`fc${at}`, [widths[at], outputs], values)]);
          return at < widths.length - 3 ? builder.op('Relu', [y]) : y;
        },
        builder.input('x', 'float32', ['batch', 16]),
      ),
    ['batch', 6],
  );
}

/** 24 Gaussian clusters, which each task sorts into 6 classes in its own way. */
function clusters(task, seed, folder = scratch()) {
  const [centres, random] = [gaussians(24 * 16, randomFrom(1)), randomFrom(10 * seed + task)];
  const classes = shuffled([...Array(24).keys()], randomFrom(100 + task)).map((at) => at % 6);
  const members = Array.from({ length: 600 }, (_, at) => at % 24);
  const x = gaussians(600 * 16, random, 0.5).map(
    (y, at) => y + centres[members[at >> 4] * 16 + (at % 16)],
  );
  return writeSafetensors(join(folder, `task-${task}.safetensors`), {
    x: tensor(x, [600, 16]),
    labels: tensor(
      members.map((at) => classes[at]),
      [600],
      'I64',
    ),
  });
}

describe('on four tasks of clusters', () => {
  const [small, model, folder] = [mlp([16, 4, 8, 6]), mlp([16, 48, 48, 8, 6]), scratch()];
  for (const task of [0, 1, 2, 3]) clusters(task, 1, folder);
  const step = { model, data: clusters(2, 2) };
  const training = {
    small,
    public_data: folder,
    update: 'difference',
    learning_rate: 0.02,
    width: 16,
    depth: 1,
  };
  const brief = { ...training, subsets: 5, subset_size: 32, steps: 4, epochs: 4 };
  let report;
  beforeAll(async () => {
    report = await adapt(step, {
      ...training,
      subsets: 15,
      steps: 40,
      epochs: 60,
      translator_rate: 0.01,
    });
  });

  test('both translators recover the gap, which the mean and a swapped input do not', () => {
    const { scores, gapRecovered: gaps } = report.learning;
    for (const kind of ['transformer', 'ridge']) {
      expect(gaps[kind]).toBeGreaterThan(80);
      expect(scores[kind]).toBeGreaterThan(Math.max(scores.mean, scores.swapped) + 0.2);
    }
    expect(scores.taught).toBeLessThan(scores.direct - 0.1);
    expect(resultOf(report)).toBeCloseTo(scores.transformer, 6);
    expect(report.warnings).toEqual([]);
    expect(titlesOf(report)).toEqual([
      'Translators and controls: your test data',
      'Translators and controls: the validation subsets',
      'Predicted against true updates',
      'Updates: the small model',
      'Updates: the large model',
      'Training the transformer',
    ]);
  });

  test('its files give the same model again, without any data', async () => {
    const again = await adapt(
      { model },
      { small, translator: report.output, fine_tunes: report.output },
      { seed: 5 },
    );
    expect(await weightsIn(again.output)).toEqual(await weightsIn(report.output));
    expect(again.learning.validation).toEqual(report.learning.validation);
  });

  test('the finished translator serves pooled users of another task, by ridge too', async () => {
    const parameters = { small, translator: partOf(report, 'translator'), users: 2, use: 'ridge' };
    const other = await adapt({ model, data: clusters(0, 3) }, parameters);
    expect(resultOf(other)).toBeCloseTo(other.learning.scores.ridge, 6);
    expect(resultOf(other)).toBeGreaterThan(other.learning.scores.mean + 0.2);
    const folder = scratch();
    for (const user of [1, 2])
      copyFileSync(
        partOf(other, `user-${user}.update`),
        join(folder, `${user}.update.safetensors`),
      );
    const pooled = await adapt({ model }, { ...parameters, users: 1, fine_tunes: folder });
    expect(pooled.notes.join()).toMatch(/2 fine-tunes were pooled/);
    expect(await weightsIn(pooled.output)).toEqual(await weightsIn(other.output));
  });

  test('a task that the public data lacks is warned of', async () => {
    const { warnings } = await adapt(
      { model, data: clusters(7, 3) },
      { small, translator: report.output, compare: false },
    );
    expect(warnings.join()).toMatch(/worse than the small fine-tune/);
  });

  test('a whole checkpoint is read as its difference from the base', async () => {
    const [tuned, given] = [mlp([16, 4, 8, 6], 1), { small, translator: report.output }];
    const [before, after] = [await weightsIn(small), await weightsIn(tuned)];
    const update = ['fc0', 'fc1'].flatMap((x) => [...after[x].map((y, at) => y - before[x][at])]);
    const { metadata } = readSafetensors(partOf(report, 'user-1.update'));
    const file = writeSafetensors(join(scratch(), 'a.update.safetensors'), { update }, metadata);
    const [fromModel, fromFile] = [
      await adapt({ model }, { ...given, fine_tunes: tuned }),
      await adapt({ model }, { ...given, fine_tunes: file }),
    ];
    expect(await weightsIn(fromModel.output)).toEqual(await weightsIn(fromFile.output));
    expect(fromModel.warnings.join()).toMatch(/also changes fc2/);
  });

  test('an interrupted run goes on from halfway through the transformer, and ends the same', async () => {
    const run = (how) =>
      adapt(step, { ...brief, update: 'lora', snapshots: 2, compare: false }, how);
    const whole = await run({});
    expect(resultOf(whole)).toBeCloseTo(whole.learning.scores.transformer, 6);
    const controller = new AbortController();
    const { stage } = Journal.prototype;
    const spy = vi.spyOn(Journal.prototype, 'stage').mockImplementation(function (...given) {
      return stage
        .apply(this, given)
        .finally(() => given[1] === 'transformer-1' && controller.abort());
    });
    await expect(
      run({ signal: controller.signal }).finally(() => spy.mockRestore()),
    ).rejects.toThrow(CancelledError);
    let forecast;
    const resumed = await run({ onForecast: (sentence) => (forecast = sentence) });
    expect(forecast).toMatch(/It goes on from 4 stages/);
    const [ours, theirs] = [resumed, whole].map((x) => readFileSync(partOf(x, 'translator')));
    expect(ours.equals(theirs)).toBe(true);
    expect(await weightsIn(resumed.output)).toEqual(await weightsIn(whole.output));
    expect(resumed.charts).toEqual(whole.charts);
  });

  test('a translator is refused for other bases, or when it is damaged', async () => {
    const given = { small, translator: report.output };
    const [otherSmall, otherLarge] = [mlp([16, 4, 8, 6], 1), mlp([16, 48, 48, 8, 6], 1)];
    expect(await refusal(adapt(step, { ...given, small: otherSmall }))).toMatch(
      /another small model/,
    );
    expect(await refusal(adapt({ ...step, model: otherLarge }, given))).toMatch(
      /another large model/,
    );
    const bytes = readFileSync(partOf(report, 'translator'), 'latin1').replace(
      'heads\\":4',
      'heads\\":0',
    );
    const translator = writeFile(join(scratch(), 'x.safetensors'), Buffer.from(bytes, 'latin1'));
    expect(await refusal(adapt(step, { small, translator }))).toMatch(/damaged/);
    const elsewhere = { ...brief, update: 'lora', fine_tunes: report.output };
    expect(await refusal(adapt({ model }, elsewhere))).toMatch(/another start/);
  });

  test.each([
    [/"small": It is not set/, step, { public_data: folder }],
    [/Neither it nor translator/, step, { small }],
    [/Both it and translator/, step, { ...brief, translator: folder }],
    [/has no translator.safetensors/, step, { small, translator: folder }],
    [/needs examples to learn from/, { model }, brief],
    [/leaves 3 to train on, for 4 tasks/, step, { ...brief, subsets: 4 }],
    [/a subset takes 500/, step, { ...brief, subset_size: 500 }],
    [/has only 4 steps/, step, { ...brief, snapshots: 5 }],
    [/does not divide/, step, { ...brief, heads: 3 }],
    [/has "query" in its name/, step, { ...brief, modules: 'query' }],
    [/has no labels/, step, { ...brief, label_column: 'none' }],
    [/changes none of the layers/, { model }, { ...brief, fine_tunes: small }],
    [/Convolutions are not covered/, CNN, { ...brief, small: VIT.model }],
  ])('is refused before any work: %s', async (message, given, parameters) => {
    expect(await refusal(adapt(given, parameters))).toMatch(message);
  });
});

test("a PEFT adapter on a ViT's queries and values is read if it began at the shared start", async () => {
  const [small, { model }] = [VIT.model, VIT];
  const sizes = {
    subsets: 3,
    subset_size: 4,
    steps: 2,
    epochs: 1,
    width: 8,
    depth: 1,
    compare: false,
  };
  const pixels = { pixel_values: tensor(noise(10 * 784, 1), [10, 1, 28, 28]) };
  const data = writeSafetensors(join(scratch(), 'data.safetensors'), {
    ...pixels,
    labels: tensor([...Array(10).keys()], [10], 'I64'),
  });
  const report = await adapt(
    { model, data },
    { ...sizes, small, public_data: data, test_samples: 0 },
  );
  const [before, after] = [await weightsIn(model), await weightsIn(report.output)];
  const changed = Object.keys(before).filter((x) => before[x].some((y, at) => y !== after[x][at]));
  expect(new Set(changed.map((name) => name.split('.').at(-2)))).toEqual(
    new Set(['query', 'value']),
  );

  const { metadata, tensors } = readSafetensors(partOf(report, 'translator'));
  const { update } = readSafetensors(partOf(report, 'user-1.update')).tensors;
  const trained = tensors['small.start'].values.map((x, at) => x + update.values[at]);
  const applied = (sign, alpha = 8) => {
    const factors = JSON.parse(metadata['weightsmith.facts']).packings.small.slots.flatMap((slot) =>
      slot.tensors.map(({ start, count, shape }, at) => [
        `base_model.model.${slot.layer.replace(/weight$/, `lora_${'AB'[at]}.weight`)}`,
        tensor(
          trained.slice(start, start + count).map((x) => sign * x),
          shape,
        ),
      ]),
    );
    const config = {
      peft_type: 'LORA',
      r: 2,
      lora_alpha: alpha,
      target_modules: ['query', 'value'],
    };
    const folder = scratch();
    writeSafetensors(join(folder, 'adapter_model.safetensors'), Object.fromEntries(factors));
    writeFile(join(folder, 'adapter_config.json'), JSON.stringify(config));
    return adapt({ model }, { small, translator: report.output, fine_tunes: folder });
  };
  const again = await weightsIn((await applied(1)).output);
  for (const name of changed) expectValues(again[name], after[name], 1e-6);
  expect(await refusal(applied(-1))).toMatch(/did not begin at the translator's/);
  expect(await refusal(applied(1, 4))).toMatch(/rank 2 and alpha 8/);
});
