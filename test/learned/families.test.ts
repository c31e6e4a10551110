// Every learned method on tiny models of each kind, built from safetensors and exported to ONNX.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { cutIntoBlocks } from '../../src/graph/cutting';
import { buildNetwork } from '../../src/graph/families';
import { importOnnx } from '../../src/graph/importOnnx';
import { exportBundle } from '../../src/jobs/bundle/export';
import { routeExamples } from '../../src/jobs/bundle/route';
import { Session } from '../../src/graph/session';
import { intTensor } from '../../src/graph/builder';
import { openModel } from '../../src/jobs/models';
import { readFloats } from '../../src/graph/weights';
import { mapValues, open, readCases, tensorsOf } from '../families/cases';
import { unpacked } from '../gradients/support';
import { context, refusal } from '../support/engine';
import { expectValues, noise, nudged } from '../support/numbers';
import { modelFolder, readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { scratch, writeFile } from '../support/scratch';
import { learn, range, weightsIn } from './support';

const cases = readCases('cases');
const exportOf = (name) => writeFile(join(scratch(), `${name}.onnx`), unpacked(`${name}.onnx`));
const EXAMPLES = 24;

describe('a transformer is cut into its layers, with nothing of its stem or tail', () => {
  const expectLayers = (graph, { byName }) => {
    const layerOf = (name) => /\.(\d+)\./.exec(byName.get(name).modulePath)?.[1];
    const blocks = cutIntoBlocks(graph).map(({ piece }) =>
      [...piece.weights.keys()].filter((name) => byName.get(name).shape.length < 4).sort(),
    );
    const expected = ['0', '1'].map((layer) =>
      [...graph.weights.keys()]
        .filter((name) => layerOf(name) === layer && byName.get(name).shape.length < 4)
        .sort(),
    );
    expect(blocks).toEqual(expected);
  };
  test.each([
    'BertForSequenceClassification',
    'BertModel',
    'RobertaForTokenClassification',
    'DistilBertForSequenceClassification',
    'GPT2LMHeadModel',
    'Qwen3ForCausalLM',
    'ViTForImageClassification',
    'CLIPVisionModelWithProjection',
  ])('%s', async (name) => {
    const checkpoint = await open(tensorsOf(cases[name]), cases[name].config);
    expectLayers(buildNetwork(checkpoint).graph, checkpoint);
  });
  test.each([
    'BertForSequenceClassification',
    'GPT2LMHeadModel',
    'LlamaForCausalLM',
    'ViTForImageClassification',
  ])('%s, exported', async (name) => {
    const checkpoint = await openCheckpoint(exportOf(name));
    const blocks = cutIntoBlocks(importOnnx(checkpoint));
    const matrices = blocks.map(({ piece }) =>
      [...piece.weights.values()]
        .filter(({ length }) => length === 2)
        .map(String)
        .sort(),
    );
    expect(matrices.length).toBeGreaterThan(0);
    for (const each of matrices) expect(each).toEqual(matrices[0]);
    expect(matrices[0].length).toBe({ G: 4, L: 7 }[name[0]] ?? 6);
  });
});

/** Texts of several lengths, so that batches have padding. */
function dataFor(inputs, seed, task) {
  const arrays = {};
  for (const { name, type, shape } of inputs) {
    if (type === 'float32') {
      const sizes = [
        EXAMPLES,
        ...shape.slice(1).map((size, axis) => (typeof size === 'number' ? size : axis ? 32 : 3)),
      ];
      arrays[name] = tensor(
        noise(
          sizes.reduce((a, b) => a * b),
          seed,
        ).map((x) => x + seed / 4),
        sizes,
      );
    } else {
      const real = (at) => Number(at % 7 < 4 + (Math.floor(at / 7) % 4));
      const ids = [...noise(EXAMPLES * 7, seed)].map(
        (x, at) => real(at) * (2 + Math.floor(Math.abs(x) * 8) + 4 * (seed % 2)),
      );
      const values = { input_ids: ids, attention_mask: ids.map((_, at) => real(at)) }[name];
      if (values) arrays[name] = tensor(values, [EXAMPLES, 7], 'I64');
    }
  }
  if (task === 'classification')
    arrays.label = tensor(
      range(EXAMPLES).map((at) => at % 2),
      [EXAMPLES],
      'I64',
    );
  return writeSafetensors(join(scratch(), 'data.safetensors'), arrays);
}

const withData = (models, inputs, task) =>
  models.map((model, at) => ({
    model,
    data: dataFor(inputs, at, task),
    test_data: dataFor(inputs, at + 2, task),
  }));

async function built(name) {
  const { config, task } = cases[name];
  const tensors = tensorsOf(cases[name]);
  const moved = (seed) =>
    mapValues(tensors, (each, key) =>
      /running|num_batches/.test(key)
        ? each
        : tensor(nudged(each.values, seed + key.length, 0.02), each.shape),
    );
  const [base, ...models] = [tensors, moved(100), moved(200)].map((each, at) =>
    modelFolder(['base', 'a', 'b'][at], each, { 'config.json': config }),
  );
  return {
    base,
    task,
    experts: withData(models, buildNetwork(await openCheckpoint(base)).graph.inputs, task),
  };
}

async function exported(name) {
  const base = exportOf(name);
  const checkpoint = await openCheckpoint(base);
  const models = ['a', 'b'].map((label, seed) => {
    const bytes = readFileSync(base);
    for (const each of checkpoint.tensors.filter(
      ({ dtype, shape }) => dtype === 'F32' && shape.filter((x) => x > 1).length > 1,
    )) {
      const values = nudged(readFloats(each), 100 * seed + each.count, 0.02);
      bytes.set(new Uint8Array(values.buffer), each.source().storage.offset);
    }
    const path = join(scratch(), `${label}.onnx`);
    writeFileSync(path, bytes);
    return path;
  });
  const task = name.endsWith('Classification') ? 'classification' : 'language_model';
  return { base, task, experts: withData(models, importOnnx(checkpoint).inputs, task) };
}

const SHORT = {
  regmean: {},
  prodistill: { epochs: 3, learning_rate: 0.03 },
  fda: { anchor_steps: 3, steps: 3, anchors: 4, lambda: 0.5 },
  react: { lambda: 0.5 },
  mass: {},
  tak: { steps: 3, samples: 8, lambda: 1 },
  tak_retrofit: { samples: 8, lambda: 1, beta: 1 },
  osrm: { steps: 3, rank: 2, lambda: 1 },
};

const REFUSED = {
  'react GPT2LMHeadModel': /nowhere to go/,
  'osrm ResNetForImageClassification': /no hidden linear layer/,
  'osrm MobileNetV2ForImageClassification': /no hidden linear layer/,
};

describe.each([
  ...[
    'BertForSequenceClassification',
    'GPT2LMHeadModel',
    'LlamaForCausalLM',
    'ViTForImageClassification',
    'ResNetForImageClassification',
  ].map((name) => [name, 'built', built]),
  // One of each kind: an encoder, a decoder and a CNN.
  ...['BertForSequenceClassification', 'GPT2LMHeadModel', 'ResNetForImageClassification'].map(
    (name) => [name, 'exported', exported],
  ),
  ['DistilBertForSequenceClassification', 'built', built],
])('%s, %s', async (name, _, make) => {
  const { base, experts, task } = await make(name);
  test.each(Object.keys(SHORT))('%s', async (method) => {
    const running = learn(method, base, experts, { ...SHORT[method], task });
    if (REFUSED[`${method} ${name}`])
      return expect(await refusal(running)).toMatch(REFUSED[`${method} ${name}`]);
    const report = await running;
    const [before, after] = [await weightsIn(base), await weightsIn(report.output)];
    expect([...after.keys()].sort()).toEqual([...before.keys()].sort());
    expect([...after].some(([key, values]) => String(values) !== String(before.get(key)))).toBe(
      true,
    );
    for (const { cosine } of report.accuracy.tasks) expect(cosine).toBeGreaterThan(0.5);
    expect(report.charts.length).toBeGreaterThan(3);
    expect(JSON.stringify(report.learning)).not.toMatch(/null/);
  });
});

describe('BERT with a head for each expert', async () => {
  const { base, experts } = await built('BertForSequenceClassification');
  const heads = { heads: 'classifier' };

  test('padding changes neither the second moments nor the factors', async () => {
    const scrambled = experts.map((expert) => {
      const { input_ids: ids, ...rest } = readSafetensors(expert.data).tensors;
      const values = ids.values.map((id, at) => (rest.attention_mask.values[at] ? id : 5));
      return {
        ...expert,
        data: writeSafetensors(join(scratch(), 'data.safetensors'), {
          ...rest,
          input_ids: { ...ids, values },
        }),
      };
    });
    for (const method of ['regmean', 'prodistill', 'tak_retrofit', 'osrm']) {
      const [plain, other] = [
        await learn(method, base, experts, SHORT[method]),
        await learn(method, base, scrambled, SHORT[method]),
      ];
      const expected = await weightsIn(plain.output);
      for (const [key, values] of await weightsIn(other.output))
        expectValues(values, expected.get(key), 1e-5);
    }
  });

  test("OSRM's starters change nothing, and its adapters add up to its merge", async () => {
    const { output } = await learn('osrm', base, experts, { ...SHORT.osrm, ...heads });
    const key = 'bert.encoder.layer.1.attention.self.value.weight';
    const valuesWith = async (adapter) =>
      readFloats((await openModel(`${base}+${join(output, adapter)}`)).byName.get(key));
    const origin = (await weightsIn(base)).get(key);
    expect(await valuesWith('starters/a')).toEqual(origin);
    const [a, b] = [await valuesWith('adapters/a'), await valuesWith('adapters/b')];
    expect(a).not.toEqual(origin);
    expectValues(
      (await weightsIn(output)).get(key),
      a.map((value, at) => value + b[at] - origin[at]),
      1e-6,
    );
  });

  test("an OSRM starter is blind to the other task's mean, and not to its own", async () => {
    const { output } = await learn('osrm', base, experts, { ...SHORT.osrm, ...heads, steps: 0 });
    const layer = 'encoder.layer.1.attention.self.value';
    const named = (path, ...parts) =>
      Object.entries(readSafetensors(join(output, path)).tensors).find(([name]) =>
        parts.every((part) => name.includes(part)),
      )[1].values;
    const starter = named('starters/a/adapter_model.safetensors', layer, 'lora_A');
    const response = (task) => {
      const mean = named('weightsmith-parts/osrm.statistics.safetensors', layer, `${task}:`);
      return Math.abs(mean.reduce((sum, value, at) => sum + value * starter[at], 0));
    };
    expect(response('b')).toBeLessThan(1e-5);
    expect(response('a')).toBeGreaterThan(1e-3);
  });

  test('the routed graph of a transformer routes and answers as the bundle does', async () => {
    const { output: bundle } = await learn('mass', base, experts, { ...heads, top_k: 1 });
    const { output } = await exportBundle(
      { bundle, experts: [], out: join(scratch(), 'routed.onnx'), force: false },
      context,
    );
    const { examples } = await routeExamples({ bundle, data: experts[1].test_data }, context);
    const arrays = readSafetensors(experts[1].test_data).tensors;
    await (
      await Session.ofFile(output, 1)
    ).use(async (session) => {
      for (const {
        index,
        residuals,
        selected: [name],
      } of examples) {
        const row = (key) =>
          intTensor(
            arrays[key]?.values.slice(7 * index, 7 * index + 7) ?? Array(7).fill(0),
            [1, 7],
          );
        const found = await session.run(
          Object.fromEntries(
            ['input_ids', 'attention_mask', 'token_type_ids'].map((key) => [key, row(key)]),
          ),
        );
        expectValues(found.residuals.data, residuals, 1e-3);
        expect('ab'[Number(found.expert.data[0])]).toBe(name);
      }
    });
  });
});
