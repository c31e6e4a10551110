// TAPTQ on whole models.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { Session } from '../../src/graph/session';
import { Wiring } from '../../src/graph/wiring';
import { openModel } from '../../src/jobs/models';
import { calibrationExamples } from '../../src/jobs/quantize/examples';
import { planQuantization } from '../../src/jobs/quantize/plan';
import { decide } from '../../src/jobs/quantize/run';
import { runRecipe } from '../../src/jobs/run';
import { openExamples } from '../../src/jobs/running/split';
import { productsOf } from '../../src/methods/model/layers';
import { findModules, followsGelu } from '../../src/methods/quantize/taptq/modules';
import { outputError } from '../../src/methods/quantize/taptq/tail';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { context, refusal } from '../support/engine';
import { integers, noise, total } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import { fixture, root, scratch, writeFile } from '../support/scratch';

const VIT = join(root, 'media', 'sample', 'faded');
const DEPTHWISE = join(root, 'media', 'sample', 'depthwise');
/** A short search, at widths that do damage. */
const QUICKLY = { bits: 3, granularity: 'tensor', rounds: 1, search_rows: 32, latency: false };

function stepOf(parameters = {}, model = VIT) {
  return { model, method: 'taptq', data: VIT, parameters: { ...QUICKLY, ...parameters } };
}

async function planOf(step) {
  const destination = { path: join(scratch(), 'out.onnx'), kind: 'onnx' } as const;
  return planQuantization(step, await openModel(step.model), destination);
}

async function draftOf(step) {
  const plan = await planOf(step);
  const { calibration, test: held } = await openExamples(plan, true, 0);
  const examples = await calibrationExamples(calibration, plan.parameters.samples);
  const draft = await decide(plan, examples, 0, context);
  const picked = draft.examples;
  draft.examples = await calibrationExamples(held, 32);
  const logitsOf = async (which) => {
    const [logits, { name }] = [[], draft.graph.outputs[0]];
    await draft.stepper(which).peek([name], (values) => void logits.push(...values[name].data));
    return Float32Array.from(logits);
  };
  const logits = await logitsOf('quantized');
  return { draft, picked, logits, error: outputError(await logitsOf('float'), logits) };
}

async function quantize(step) {
  const out = join(scratch(), 'out.onnx');
  const report = await runRecipe({ recipe: quantizeRecipe(step), out, force: false }, context);
  return { report, out };
}

describe('finding modules', () => {
  async function modulesOf(path) {
    const { model } = await planOf(stepOf({}, path));
    const { graph } = model.prepared;
    return { model, wiring: new Wiring(graph), modules: findModules(graph, model.layers) };
  }

  test('in a built graph that normalises before each', async () => {
    const { modules, wiring } = await modulesOf(VIT);
    expect(modules.map(({ label }) => label)).toEqual(
      [0, 1, 2, 3].flatMap((at) =>
        ['attention', 'MLP'].map((of) => `vit.encoder.layer.${at} ${of}`),
      ),
    );
    for (const [at, { input, output, residual, layers }] of modules.entries()) {
      expect(wiring.producerOf(input).op).toBe('LayerNormalization');
      expect(wiring.producerOf(residual).inputs).toContain(output);
      expect(layers).toHaveLength(at % 2 ? 2 : 4);
    }
  });

  test.each([
    ['electra', 'after'],
    ['albert', 'after, and shares its weights'],
    ['neox', 'before, and runs the two side by side'],
  ])('in an export of %s, which normalises %s', async (name) => {
    const { model, modules, wiring } = await modulesOf(fixture('families', `${name}.onnx`));
    const attentions = model.prepared.graph.nodes.filter(({ op }) => op === 'Softmax');
    expect(modules.map(({ label }) => label.split(' ').at(-1))).toEqual(
      attentions.flatMap(() => ['attention', 'MLP']),
    );
    for (const { input, output, residual } of modules) {
      const summed = wiring.producerOf(residual).inputs;
      expect(summed).toContain(output);
      expect(summed.includes(input)).toBe(name !== 'neox');
    }
    const afterGelu = [...new Set(modules.flatMap(({ layers }) => layers))]
      .flatMap(productsOf)
      .filter(({ input }) => followsGelu(wiring, input));
    expect(afterGelu).toHaveLength(attentions.length);
  });
});

describe('on a vision transformer', () => {
  let whole;
  beforeAll(async () => void (whole = await draftOf(stepOf())));

  test('picks enough examples for the regression, and keeps both large clusters', () => {
    // 4 tokens for each of 64 hidden units, at 17 tokens an image.
    expect(whole.picked).toHaveLength(16);
    expect(whole.draft.warnings).toEqual([]);
    expect(whole.draft.notes.join()).toMatch(/pool of 40\. None was dropped/);
  });

  test('the search and the corrections each lower the error on other images', async () => {
    const plain = await draftOf(stepOf({ search: 'off', correct: false }));
    const searched = await draftOf(stepOf({ correct: false }));
    expect(searched.error).toBeLessThan(plain.error);
    expect(whole.error).toBeLessThan(searched.error);
    const splits = ({ draft }) => [...draft.inputs.values()].filter(({ negative }) => negative);
    expect([plain, searched].map((each) => splits(each).length)).toEqual([0, 4]);
  });

  test('the file computes what was simulated, and is the same every time', async () => {
    const step = stepOf({ test_samples: 1 });
    const [first, second] = [await quantize(step), await quantize(step)];
    expect(readFileSync(first.out).equals(readFileSync(second.out))).toBe(true);
    const logits = [];
    await (
      await Session.ofFile(first.out, 1)
    ).use(async (session) => {
      for (const { feeds } of whole.draft.examples)
        logits.push(...Object.values(await session.run(feeds))[0].data);
    });
    // Biases are rounded to int32 only in the file, and that tips some activations to the next code.
    expect(outputError(whole.logits, Float32Array.from(logits))).toBeLessThan(whole.error / 8);
    expect(first.report.charts.slice(0, 2)).toEqual(whole.draft.charts);
  });

  test('the charts show what was corrected, at what cost, and what was probed', () => {
    const { charts, corrections, layerCharts } = whole.draft;
    const [{ values, threshold }, { series }] = charts;
    expect(threshold).toMatchObject({ parameter: 'tau', value: 0.007 });
    expect(threshold.bytes.filter((_, at) => values[at] > 0.007)).toEqual(
      corrections.map(({ down, up, bias }) => down.byteLength + up.byteLength + bias.byteLength),
    );
    const [before, after] = series.map(({ points }) => total(points.map(([, error]) => error)));
    expect(after).toBeLessThan(before);
    const searches = layerCharts.get('vit.encoder.layer.0.output.dense.weight');
    expect(searches).toHaveLength(3);
    const [probed, best] = searches[0].series;
    expect(probed.points.length).toBeLessThanOrEqual(16);
    expect(best.points[0][1]).toBe(Math.max(...probed.points.map(([, score]) => score)));
  });

  test('corrects the worst modules instead, and warns of too few tokens', async () => {
    const { draft } = await draftOf(stepOf({ search: 'off', worst: 2, examples: 4, pick: false }));
    const { values } = draft.charts[0] as { values: number[] };
    const bar = values.toSorted((a, b) => b - a)[1];
    const worst = findModules(draft.graph, draft.layers).filter((_, at) => values[at] >= bar);
    expect(draft.corrections.map(({ output }) => output)).toEqual(
      worst.map(({ output }) => output),
    );
    expect(draft.warnings.join()).toMatch(/fitted to 68 tokens.*below 256/);
  });

  test('gradients change the steps', async () => {
    const { draft, error } = await draftOf(stepOf({ gradients: true }));
    expect([...draft.grids.values()]).not.toEqual([...whole.draft.grids.values()]);
    expect(error).toBeLessThan(1.5 * whole.error);
  });
});

test('corrections in an export reach the file', async () => {
  const ids = integers(960, 1, 9).map((id) => id + 10);
  const data = modelFile({
    input_ids: tensor(ids, [96, 10], 'I64'),
    attention_mask: tensor(
      ids.map(() => 1),
      [96, 10],
      'I64',
    ),
  });
  const divergenceWith = async (correct) => {
    const parameters = { search: 'off', pick: false, examples: 48, tau: 0, correct };
    const step = { ...stepOf(parameters, fixture('families', 'neox.onnx')), data };
    return (await quantize(step)).report.accuracy.tasks[0].klDivergence;
  };
  expect(await divergenceWith(true)).toBeLessThan(0.8 * (await divergenceWith(false)));
});

test('a convolutional net gets the search, and a note that it has no modules', async () => {
  const parameters = { bits: 4, examples: 4, pick: false };
  const plain = await draftOf(stepOf({ ...parameters, search: 'off' }, DEPTHWISE));
  const { draft, error } = await draftOf(stepOf({ ...parameters, search_rows: 64 }, DEPTHWISE));
  expect(error).toBeLessThan(plain.error);
  expect(draft.notes.join()).toMatch(/Nothing was corrected/);
});

describe('refusals, before any work', () => {
  test.each([
    [{ bias_correction: true }, /"bias_correction".*correct=false/],
    [{ format: 'dynamic' }, /"format".*qdq/],
    [{ gradients: true, search: 'off' }, /"gradients".*search, which is off/],
  ])('%j', async (parameters, message) => {
    expect(await refusal(planOf(stepOf(parameters)))).toMatch(message);
  });

  test('no data', async () => {
    expect(await refusal(planOf({ ...stepOf(), data: undefined }))).toMatch(/"taptq".*examples/);
  });

  test.each([
    ['logits', /"gradients".*no gradient for its operator Hardmax/],
    ['features', /"gradients".*predicts no classes/],
  ])('gradients of %s that cannot be had', async (output, message) => {
    const builder = new GraphBuilder();
    builder.graph.constants.set('w', floatTensor(noise(16, 0), [4, 4]));
    const product = builder.op('MatMul', [builder.input('x', 'float32', ['batch', 4]), 'w']);
    builder.output(output, builder.op('Hardmax', [product]));
    const bytes = serializeGraph(builder.graph, () => undefined);
    const model = writeFile(join(scratch(), 'model.onnx'), bytes);
    expect(await refusal(planOf(stepOf({ gradients: true }, model)))).toMatch(message);
  });
});
