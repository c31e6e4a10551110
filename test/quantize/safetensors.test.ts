import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { previewQuantization } from '../../src/jobs/quantize/preview';
import { context } from '../support/engine';
import { expectValues, noise, QUICK } from '../support/numbers';
import { naiveRounding, quantize, sample } from '../support/quantize';
import { modelFile, modelFolder, readSafetensors, tensor } from '../support/safetensors';
import { listing, readJson } from '../support/scratch';

/** The `index`th code of a run of 32-bit words, lowest bits first. */
function codeAt(word, index, bits) {
  let code = 0;
  for (let bit = 0; bit < bits; bit++)
    code |= ((word((index * bits + bit) >> 5) >>> ((index * bits + bit) & 31)) & 1) << bit;
  return code;
}

/** As compressed-tensors reads its pack-quantized layout. */
function unpack(tensors, name, { num_bits: bits, symmetric, strategy, group_size: size }) {
  const [packed, scales, zeros] = ['packed', 'scale', 'zero_point'].map(
    (part) => tensors[`${name}_${part}`],
  );
  const [rows, columns] = tensors[`${name}_shape`].values;
  const groups = scales.shape.at(-1);
  return Float32Array.from({ length: rows * columns }, (_, at) => {
    const [row, column] = [Math.floor(at / columns), at % columns];
    const group = strategy === 'group' ? Math.floor(column / size) : 0;
    const code = codeAt((word) => packed.values[row * packed.shape[1] + word], column, bits);
    const offset = 2 ** (bits - 1);
    if (strategy === 'tensor')
      return scales.values[0] * (code - offset - (symmetric ? 0 : (zeros.values[0] << 24) >> 24));
    return (
      scales.values[row * groups + group] *
      (code -
        (symmetric ? offset : codeAt((word) => zeros.values[word * groups + group], row, bits)))
    );
  });
}

async function expectPacked(shape, scheme) {
  const values = noise(shape[0] * shape[1], 2);
  const model = modelFolder(
    'model',
    { 'fc.weight': tensor(values, shape), 'fc.bias': [1, 2] },
    { 'config.json': { model_type: 'mine' } },
  );
  const { output, layers, bytes } = await quantize('out', { model }, scheme);
  const { config_groups: groups } = readJson(join(output, 'config.json')).quantization_config;
  const { tensors } = readSafetensors(join(output, 'model.safetensors'));
  expectValues(
    unpack(tensors, 'fc.weight', groups.group_0.weights),
    naiveRounding(values, shape, 0, layers[0].settings),
  );
  expect([...tensors['fc.bias'].values]).toEqual([1, 2]);
  expect(
    (await previewQuantization({ step: { model, method: 'rtn', parameters: scheme } }, context))
      .bytes,
  ).toBeGreaterThanOrEqual(bytes);
}

test('packs every width densely', () =>
  fc.assert(
    fc.asyncProperty(
      fc.tuple(fc.integer({ min: 1, max: 70 }), fc.constantFrom(1, 7, 24, 48, 65)),
      fc.record({
        bits: fc.integer({ min: 2, max: 8 }),
        granularity: fc.constantFrom('tensor', 'channel', 'group'),
        group_size: fc.constant(8),
        symmetric: fc.boolean(),
      }),
      expectPacked,
    ),
    QUICK,
  ));

test('packs a layer of several bands', () =>
  expectPacked([1100, 512], { bits: 3, granularity: 'group', group_size: 64, symmetric: false }));

test('a width that the groups do not divide gets a scale per channel, and a note', async () => {
  const model = modelFile({
    'a.weight': tensor(noise(60, 1), [2, 30]),
    'b.weight': tensor(noise(64, 1), [2, 32]),
  });
  const { layers, notes } = await quantize(
    'q.safetensors',
    { model },
    { granularity: 'group', group_size: 16 },
  );
  expect(layers.map(({ settings }) => settings.granularity)).toEqual(['channel', 'group']);
  expect(notes.join()).toMatch(/groups of 16 do not divide the width: a\./);
});

test('the float form keeps names, shapes and types, along the right axis', async () => {
  const shapes = { 'h.0.mlp.c_fc.weight': [[6, 24], 1], 'conv.weight': [[4, 3, 3, 3], 0] };
  const tensors = Object.fromEntries(
    Object.entries(shapes).map(([name, [shape]]) => [
      name,
      tensor(
        noise(
          shape.reduce((a, b) => a * b),
          4,
        ),
        shape,
      ),
    ]),
  );
  const model = modelFile({
    ...tensors,
    mask: tensor(noise(16, 1), [1, 1, 4, 4]),
    half: tensor([1, 2], [2], 'BF16'),
  });
  const { output, format, notes } = await quantize('q.safetensors', { model }, { bits: 3 });
  const written = readSafetensors(output).tensors;
  expect(format).toBe('float');
  expect(notes.join()).toMatch(/Left in float.*: mask/);
  for (const [name, [shape, axis]] of Object.entries(shapes))
    expectValues(
      written[name].values,
      naiveRounding(tensors[name].values, shape, axis, { bits: 3 }),
    );
  expectValues(written.mask.values, noise(16, 1));
  expect(written.half.dtype).toBe('BF16');
});

test('the config names what differs from the commonest scheme, and leaves tied layers alone', async () => {
  const matrix = tensor(noise(64, 1), [8, 8], 'BF16');
  const names = ['model.embed_tokens', 'a', 'b', 'c', 'd', 'lm_head'];
  const tensors = Object.fromEntries(names.map((name) => [`${name}.weight`, matrix]));
  const layers = [
    { match: 'c', bits: 4 },
    { match: 'd', keep: true },
  ];
  const configOf = async (tied) => {
    const model = modelFolder('model', tensors, {
      'config.json': { tie_word_embeddings: tied },
      'tokenizer.json': '{}',
    });
    const { output } = await quantize('out', { model, layers }, { format: 'compressed_tensors' });
    expect(listing(output)).toContain('tokenizer.json');
    expect(readSafetensors(join(output, 'model.safetensors')).tensors['a.weight_scale'].dtype).toBe(
      'BF16',
    );
    const { config_groups: groups, ignore } = readJson(
      join(output, 'config.json'),
    ).quantization_config;
    return {
      ignore,
      targets: Object.values(groups).map(
        ({ targets, weights }) => `${targets}:${weights.num_bits}`,
      ),
    };
  };
  expect(await configOf(true)).toEqual({
    targets: ['Linear:8', 'c:4'],
    ignore: expect.arrayContaining(['d', 'lm_head']),
  });
  const untied = await configOf(false);
  expect(untied.targets).toEqual(['Linear:8', 'c:4']);
  expect(untied.ignore).not.toContain('lm_head');
});

test("the config's numbers keep their spelling, and layers that loaders read as floats are kept", async () => {
  const matrix = tensor(noise(64, 1), [8, 8]);
  const config =
    '{"factor": 1.0, "limit": [0.0, Infinity], "name": "v1.0 \\" 2", "tie_word_embeddings": false}';
  const model = modelFolder(
    'model',
    {
      'embed_in.weight': matrix,
      'a.weight': matrix,
      'moe.gate.weight': matrix,
      'embed_out.weight': matrix,
    },
    { 'config.json': config },
  );
  const { output, layers } = await quantize('out', { model }, { format: 'compressed_tensors' });
  expect(readFileSync(join(output, 'config.json'), 'utf8').replace(/\n */g, '')).toContain(
    '"factor": 1.0,"limit": [0.0,Infinity],"name": "v1.0 \\" 2"',
  );
  expect(layers.filter(({ settings }) => settings).map(({ module }) => module)).toEqual(['a']);
});

test('shards hold the same model, and a run repeats byte for byte', async () => {
  const { model, data } = sample('faded');
  const [first, again, sharded] = [
    await quantize('out', { model, data }),
    await quantize('out', { model, data }),
    await quantize('out', { model, data }, { shard_size: 60_000 }),
  ];
  for (const name of listing(first.output))
    expect(
      readFileSync(join(again.output, name)).equals(readFileSync(join(first.output, name))),
      name,
    ).toBe(true);
  expect(listing(sharded.output)).toContain('model.safetensors.index.json');
  expect(sharded.accuracy).toEqual(first.accuracy);
  expect(first.accuracy.tasks[0].agreement).toBeGreaterThan(0.98);
});
