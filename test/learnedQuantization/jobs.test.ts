// What all quantizations that learn share: forecasts, live loss, resuming, and refusals before any work.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { floatTensor } from '../../src/graph/builder';
import { checkRecipe } from '../../src/jobs/run';
import { CancelledError } from '../../src/protocol/errors';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { dataFile } from '../learned/support';
import { cli } from '../support/cli';
import { refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { listing, scratch } from '../support/scratch';
import { CNN, FEW_IMAGES, FEW_LAYERS, learn, VIT, withoutData } from './support';

const journals = () => {
  const folder = join(process.env.WEIGHTSMITH_CACHE, 'learning');
  return existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
};
const check = (method, step, parameters = {}) =>
  checkRecipe(quantizeRecipe({ method, ...step, parameters }));
const IMAGES = { ...FEW_IMAGES, image_steps: 4, batch_size: 8 };

test.each([
  ['genie', FEW_LAYERS, { ...IMAGES, steps: 4, activation_bits: 4 }, 4],
  ['sadag', FEW_LAYERS, { ...IMAGES, steps: 2, refine_steps: 2, activation_bits: 4 }, 1],
  ['ddpq', FEW_LAYERS, { ...IMAGES, epochs: 2 }, 5],
  ['mrem', VIT, { steps: 6, samples: 32, activation_bits: 8 }, 1],
  ['tws', VIT, { steps: 4, samples: 32, mean_bits: 1.5 }, 2],
  ['psgd', VIT, { steps: 12, samples: 64, batch_size: 8, strength: 1, format: 'qdq' }, 2],
  ['fqn', CNN, { steps: 12, samples: 64, batch_size: 8 }, 2],
])(
  '%s shows its loss, goes on after an interruption, and writes the same bytes',
  async (method, step, given, stages) => {
    const [parameters, curves] = [{ ...given, test_samples: 8 }, []];
    const whole = await learn(method, step, parameters, {
      onProgress: ({ curve }) => curve && curves.push(curve),
    });
    expect(curves.at(-1).series[0].points.length).toBeGreaterThan(0);
    expect(journals()).toEqual([]);

    const [stop, out] = [new AbortController(), join(scratch(), 'out')];
    const watch = setInterval(
      () => journals().some((folder) => readdirSync(folder).length >= stages) && stop.abort(),
      0,
    );
    await expect(learn(method, step, parameters, { signal: stop.signal }, out)).rejects.toThrow(
      CancelledError,
    );
    clearInterval(watch);
    expect(listing(join(out, '..'))).toEqual([]);

    const said = [];
    const resumed = await learn(method, step, parameters, {
      onForecast: (text) => said.push(text),
    });
    expect(said).toEqual([
      expect.stringMatching(/takes roughly .* It goes on from \d+ stages? that/),
    ]);
    const [ours, theirs] = [resumed, whole].map(({ output }) =>
      readFileSync(join(output, 'model.onnx')),
    );
    expect(ours.equals(theirs)).toBe(true);
    expect(resumed.charts).toEqual(whole.charts);
  },
  120_000,
);

const vectors = (count) => dataFile({ x: floatTensor(noise(4 * count, 1), [count, 4]) });
const twoLayers = (between) =>
  onnxFile(
    (builder, weight) => {
      const x = builder.input('x', 'float32', ['batch', 4]);
      return builder.op('MatMul', [
        builder.op(between, [builder.op('MatMul', [x, weight('first', [4, 6])])]),
        weight('second', [6, 5]),
      ]);
    },
    ['batch', 5],
  );

test.each([
  [
    'genie',
    withoutData(VIT),
    {},
    /needs examples to calibrate on, since it has no BatchNorm statistics/,
  ],
  [
    'genie',
    { model: twoLayers('Relu'), data: vectors(20) },
    {},
    /10 examples to learn from once half are kept for the test, and the method needs at least 16/,
  ],
  ['ddpq', VIT, {}, /No images can be made for it, since it has no BatchNorm/],
  ['mrem', CNN, {}, /MREM is for Transformers/],
  ['mrem', withoutData(VIT), {}, /needs examples/],
  ['mrem', VIT, { form: 'parallel', unit: 'layer' }, /no queues/],
  ['inlierq', CNN, {}, /not those of a detector/],
  [
    'fqn',
    { model: twoLayers('Softsign'), data: vectors(64) },
    {},
    /no gradient for its operator Softsign/,
  ],
  [
    'psgd',
    { model: twoLayers('Relu'), data: vectors(300) },
    { task: 'features' },
    /needs a loss on classes/,
  ],
  [
    'sadag',
    { model: twoLayers('Relu'), data: vectors(64) },
    { task: 'features' },
    /SADAG is for classifiers/,
  ],
  ['fqn', CNN, { bias_correction: true }, /would shift the biases/],
  ['tws', VIT, { format: 'float' }, /cannot hold what tws makes/],
  ['genie', VIT, { size_mb: 0.2 }, /needs to know each layer's bits/],
  [
    'genie',
    { ...VIT, layers: [{ match: 'classifier', method: 'mrem' }] },
    {},
    /already trains with genie/,
  ],
  ['genie', withoutData(CNN), { samples: 1e9 }, /needs about .* of memory/],
])('%s refuses what it cannot learn from (%#)', async (method, step, parameters, message) => {
  expect(await refusal(check(method, step, parameters))).toMatch(message);
});

test('the paper preset is forecast to take longer, and a parameter overrules it', async () => {
  expect(await check('genie', CNN)).toMatch(/roughly \d+ (s|min)/);
  expect(await check('genie', CNN, { preset: 'paper' })).not.toBe(await check('genie', CNN));
  expect(await check('genie', CNN, { preset: 'paper', steps: 1000 })).toBe(
    await check('genie', CNN),
  );
});

test('a run that diverges stops with advice, and writes nothing', async () => {
  const out = join(scratch(), 'out');
  const message = await refusal(
    learn('psgd', VIT, { strength: 10, learning_rate: 100, steps: 100, batch_size: 8 }, {}, out),
  );
  expect(message).toMatch(/Lower the learning rate/);
  expect([listing(join(out, '..')), journals()]).toEqual([[], []]);
});

test('the CLI says first what a method will take', async () => {
  const { code, stdout, stderr } = await cli(
    'quantize',
    VIT.model,
    '--method',
    'mrem',
    '--data',
    VIT.data,
    '--set',
    'steps=5',
    '--out',
    join(scratch(), 'out.onnx'),
    '--json',
  );
  expect([code, stderr]).toEqual([0, expect.stringMatching(/MREM\) takes roughly/)]);
  expect(JSON.parse(stdout).learning.exportGap).toBeLessThan(0.05);
});

test('a method that only a rule names brings its format and its wider edges along', async () => {
  const brief = { steps: 2, samples: 16, test_samples: 0 };
  const packed = await learn(
    'rtn',
    { ...VIT, layers: [{ match: '*attention*', method: 'tws' }] },
    brief,
  );
  expect([packed.format, packed.learning.exportGap]).toEqual(['qdq', expect.closeTo(0, 3)]);
  const { layers } = await learn(
    'rtn',
    { ...CNN, layers: [{ match: '*', method: 'genie' }] },
    brief,
  );
  expect([0, 1, -1].map((at) => layers.at(at).settings.bits)).toEqual([8, 4, 8]);
});

test.each([
  ['genie', { match: 'blocks.1', method: 'rtn' }],
  ['tws', { match: 'blocks.1', bits: 8 }],
])(
  'beside layers that are rounded plainly, the file is still what %s trained',
  async (method, rule) => {
    const { learning, layers } = await learn(
      method,
      { ...CNN, layers: [rule] },
      { steps: 2, samples: 16, activation_bits: 4, test_samples: 0 },
    );
    expect(layers.find(({ module }) => module.startsWith('blocks.1')).settings.method).toBe('rtn');
    expect(learning.exportGap).toBeLessThan(0.005);
  },
);
