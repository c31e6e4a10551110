import fc from 'fast-check';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fitToSize } from '../../src/jobs/quantize/budget';
import { chooseWithin } from '../../src/jobs/quantize/knapsack';
import { layerGrid, planOf, previewQuantization } from '../../src/jobs/quantize/preview';
import { scanSensitivity } from '../../src/jobs/quantize/sensitivity';
import { parseRecipe } from '../../src/jobs/recipe/parse';
import { checkRecipe, runRecipe } from '../../src/jobs/run';
import { storedComparison } from '../../src/jobs/stored';
import { QUANTIZE_METHODS } from '../../src/methods/registry';
import { cli, cliJson, cliRefusal } from '../support/cli';
import { context, mergeInto, refusal, stepOf } from '../support/engine';
import { expectValues, noise, QUICK, total } from '../support/numbers';
import { onnxFile, quantize, sample } from '../support/quantize';
import { modelFile, modelFolder, readSafetensors, tensor } from '../support/safetensors';
import { listing, readJson, scratch, writeFile } from '../support/scratch';

const faded = sample('faded');
const depthwise = sample('depthwise');
const matrix = (seed, change = (value) => value) => tensor(noise(256, seed).map(change), [8, 32]);
const names = ['wte', 'h.1.attn', 'h.1.mlp', 'h.10.attn'];
const small = modelFile(
  Object.fromEntries(names.map((name, seed) => [`${name}.weight`, matrix(seed)])),
);
const preview = (step, parameters = {}) =>
  previewQuantization({ step: { method: 'rtn', parameters, ...step } }, context);

describe('rules', () => {
  const bitsOf = async (layers) =>
    Object.fromEntries(
      (await preview({ model: small, layers }, { bits: 4, format: 'float' })).layers.map(
        ({ module, settings }) => [module, settings?.bits],
      ),
    );

  test.each([
    [[], [8, 4, 4, 4]],
    [[{ match: 'h.1', bits: 2 }], [8, 2, 2, 4]],
    [
      [
        { match: '*.attn', bits: 6 },
        { match: 'h.10.attn.weight', bits: 3 },
      ],
      [8, 6, 4, 3],
    ],
    [
      [
        { match: '*', keep: true },
        { match: '*mlp*', bits: 5 },
        { match: 'wte', keep: false },
      ],
      [8, undefined, 5, undefined],
    ],
  ])('%j', async (layers, bits) => {
    expect(await bitsOf(layers)).toEqual(
      Object.fromEntries(names.map((name, at) => [name, bits[at]])),
    );
  });

  test("a method's defaults hold for its own layers, and for no others", async () => {
    const clipsOf = async (method, rule) =>
      (
        await preview({ model: small, method, layers: [{ match: 'h.1.attn', method: rule }] })
      ).layers
        .slice(0, 2)
        .map(({ settings }) => settings.clip);
    expect([await clipsOf('rtn', 'wes'), await clipsOf('wes', 'rtn')]).toEqual([
      ['mse', 1],
      [1, 'mse'],
    ]);
    const { layers } = await quantize('out', {
      model: depthwise.model,
      layers: [{ match: 'blocks.1', method: 'spiq' }],
    });
    expect(layers.filter(({ settings }) => settings.method === 'spiq')).toHaveLength(3);
  });

  test('no two methods give a parameter one name, since a plan may mix them', () => {
    // A plan has at most one that learns.
    for (const learned of QUANTIZE_METHODS.filter(({ learns }) => learns)) {
      const mixed = [learned, ...QUANTIZE_METHODS.filter(({ learns }) => !learns)];
      const all = mixed.flatMap(({ parameters }) => parameters.map(({ name }) => name));
      expect([...new Set(all)], learned.id).toEqual(all);
    }
  });

  test('one that matches nothing is a warning in the editor and an error in a run', async () => {
    const layers = [{ match: 'attn', bits: 2 }];
    expect((await preview({ model: small, layers })).warnings.join()).toMatch(/matches no layer/);
    expect(await refusal(quantize('out', { model: small, layers }))).toMatch(
      /Rule "attn".*Did you mean "\*attn\*"/,
    );
  });
});

describe('bad input is refused by name, and nothing is written', () => {
  const broken = modelFile({
    'good.weight': matrix(1),
    'nan.weight': matrix(1, (value, at) => (at === 200 ? NaN : value)),
    'inf.weight': matrix(1, (value, at) => (at === 3 ? -Infinity : value)),
  });

  test.each([
    [/NaN or infinite weights in inf.weight, nan.weight/, { model: broken }, {}],
    [/"bits": "9" is not allowed/, { model: small }, { bits: 9 }],
    [/"bits": "1" is not allowed/, { model: small, layers: [{ match: '*', bits: 1 }] }, {}],
    [/"clip": "1.5" is not allowed/, { model: small }, { clip: 1.5 }],
    [/Did you mean "rtn"/, { model: small, method: 'rnt' }, {}],
    [/no layer to quantize/, { model: modelFile({ bias: [1, 2] }) }, {}],
    [/no readable config.json/, { model: small }, { format: 'qdq' }],
    [/"activation_bits": It needs examples/, { model: depthwise.model }, { activation_bits: 8 }],
    [/"size_mb": It needs examples/, { model: faded.model }, { size_mb: 1 }],
    [/holds weights alone/, faded, { activation_bits: 8, format: 'float' }],
    [/8 bits only/, faded, { activation_bits: 4, format: 'dynamic' }],
    [/compressed_tensors is for safetensors/, depthwise, { format: 'compressed_tensors' }],
    [/10 kB is too little/, faded, { size_mb: 0.01 }],
    [
      /onnxruntime cannot run what was made of it/,
      {
        model: onnxFile(
          (b, weight) =>
            b.op('Unheard', [
              b.op('MatMul', [b.input('x', 'float32', [1, 2]), weight('w', [2, 2])]),
            ]),
          [1, 2],
        ),
      },
      {},
    ],
  ])('%s', async (message, step, parameters) => {
    const folder = scratch();
    const recipe = {
      weightsmith: 1,
      steps: [{ quantize: { method: 'rtn', ...step, parameters } }],
    };
    expect(
      await refusal(runRecipe({ recipe, out: join(folder, 'out'), force: false }, context)),
    ).toMatch(message);
    expect(listing(folder)).toEqual([]);
  });

  test('layers with NaN can be kept, and the editor warns of them', async () => {
    expect((await preview({ model: broken })).warnings.join()).toMatch(/NaN or infinite/);
    const { output } = await quantize('q.safetensors', {
      model: broken,
      layers: [{ match: '*n*.weight', keep: true }],
    });
    expect(readSafetensors(output).tensors['nan.weight'].values[200]).toBeNaN();
  });

  test.each([
    [faded.model, 'out', {}],
    [faded.model, 'q.safetensors', {}],
    [depthwise.model, 'q.onnx', {}],
    [faded.model, 'out', { format: 'dynamic' }],
    [faded.model, 'out', { format: 'matmul_nbits' }],
  ])(
    'a quantized model is neither quantized again nor merged (%#)',
    async (model, name, parameters) => {
      const { output } = await quantize(name, { model }, parameters);
      expect(await refusal(quantize('again', { model: output }))).toMatch(/already quantized/);
      expect(
        await refusal(
          mergeInto(join(scratch(), 'out'), stepOf('linear', undefined, [output, output])),
        ),
      ).toMatch(/codes cannot be merged/);
    },
  );

  test('an output of the wrong kind', async () => {
    expect(await refusal(quantize('q.safetensors', depthwise))).toMatch(/cannot hold its graph/);
    expect(await refusal(quantize('q.safetensors', faded, { activation_bits: 8 }))).toMatch(
      /need an ONNX graph/,
    );
  });
});

describe('previews', () => {
  test('estimate a large layer from a sample of its channels', async () => {
    const values = noise(2000 * 512, 1).map(
      (value, at) => value ** 3 * (1 + ((Math.floor(at / 512) * 7) % 11)),
    );
    const model = modelFile({ 'fc.weight': tensor(values, [2000, 512]) });
    for (const granularity of ['tensor', 'channel', 'group']) {
      const [guess, exact] = [
        await preview({ model }, { bits: 4, granularity }),
        await quantize('out', { model }, { bits: 4, granularity }),
      ];
      expect(guess.error / exact.error).toBeCloseTo(1, 1);
      expect(guess.bytes / exact.bytes).toBeCloseTo(1, 2);
    }
  });

  test.each([
    [depthwise, { activation_bits: 8 }],
    [depthwise, { bits: 4 }],
    [{ ...depthwise, method: 'wes' }, {}],
    [{ ...depthwise, method: 'spiq' }, {}],
    [faded, { format: 'dynamic' }],
    [faded, { format: 'qdq', activation_bits: 6 }],
    [faded, { bits: 4, granularity: 'group', format: 'matmul_nbits' }],
    [faded, {}],
  ])('never promise less than is written, nor a tenth more (%#)', async (step, parameters) => {
    const [{ bytes }, written] = [
      await preview(step, parameters),
      await quantize('out', step, { ...parameters, samples: 2, test_samples: 0 }),
    ];
    expect(bytes / written.bytes).toBeGreaterThanOrEqual(1);
    expect(bytes / written.bytes).toBeLessThan(1.1);
  });

  test("lay the grid over a layer's channels", async () => {
    const model = modelFile({ 'fc.weight': tensor([-7, 3, 0.1, 0.2, 0, 14], [3, 2]) });
    const gridOf = (parameters) =>
      layerGrid(
        {
          step: { model, method: 'rtn', parameters: { bits: 4, ...parameters } },
          layer: 'fc.weight',
        },
        context,
      );
    const { min, max, grid } = await gridOf({ granularity: 'tensor' });
    expectValues([...min, ...max], [-7, 0.1, 0, 3, 0.2, 14], 1e-6);
    expect(grid).toMatchObject({
      low: [-16, -16, -16],
      high: [14, 14, 14],
      count: 16,
      clipped: 0,
      starved: 1,
    });
    const own = (await gridOf({ clip: 0.5 })).grid;
    expectValues(own.high, [3.5, 0.1, 7], 1e-6);
    expect(own.clipped).toBe(0.5);
  });
});

describe('sensitivity and the size budget', () => {
  const step = { ...faded, method: 'rtn', parameters: { scan_samples: 16 } };

  test("a layer's damage is the KL divergence that evaluating finds with it alone rounded", async () => {
    const { layers } = await scanSensitivity(
      await planOf({
        step: {
          ...step,
          parameters: { scan_samples: 500, test_samples: 0 },
          layers: [
            { match: '*', keep: true },
            { match: '*.0.*', keep: false },
          ],
        },
      }),
      0,
      context,
    );
    expect(layers.map(({ damage }) => damage)).toEqual(
      layers.map(({ damage }) => damage).sort((a, b) => b - a),
    );
    const rules = [
      { match: '*', keep: true },
      { match: layers[0].name, bits: 4 },
    ];
    const { accuracy } = await quantize('out', {
      model: faded.model,
      test_data: faded.data,
      layers: rules,
    });
    expect(layers[0].damage / accuracy.tasks[0].klDivergence).toBeCloseTo(1, 2);
  });

  test('fitted bits keep to the budget and beat uniform bits on other examples', async () => {
    const uniform = await quantize('out', faded, { bits: 4 });
    const budget = (await preview(step, { bits: 4 })).bytes / 1e6;
    const fitted = await quantize('out', faded, { size_mb: budget });
    expect(fitted.bytes).toBeLessThanOrEqual(budget * 1e6);
    expect(new Set(fitted.layers.map(({ settings }) => settings?.bits)).size).toBeGreaterThan(2);
    expect(fitted.accuracy.tasks[0].klDivergence).toBeLessThan(
      uniform.accuracy.tasks[0].klDivergence,
    );
  });

  test("a second fit replaces the first one's rules and leaves the user's", async () => {
    const own = { match: 'classifier', keep: true };
    const fit = async (layers, megabytes) =>
      fitToSize(await planOf({ step: { ...step, layers } }), megabytes, 0, context);
    const { rules, bytes } = await fit((await fit([own], 0.12)).rules, 0.15);
    expect(rules[0]).toEqual(own);
    expect(new Set(rules.map(({ match }) => match)).size).toBe(rules.length);
    expect((await preview({ ...step, layers: rules })).bytes).toBe(bytes);
    expect(bytes).toBeGreaterThan(145_000);
    expect(bytes).toBeLessThanOrEqual(150_000);
  });

  test('a budget leaves the bits that a rule sets, and those of layers that never run', async () => {
    const { tensors } = readSafetensors(join(faded.model, 'model.safetensors'));
    const files = Object.fromEntries(
      ['config.json', 'preprocessor_config.json'].map((name) => [
        name,
        readJson(join(faded.model, name)),
      ]),
    );
    const model = modelFolder(
      'pooled',
      { ...tensors, 'vit.pooler.dense.weight': matrix(1) },
      files,
    );
    const rules = [{ match: '*.layer.3.*', bits: 7 }];
    const { layers, notes } = await quantize(
      'out',
      { ...faded, model, layers: rules },
      { size_mb: 0.13, scan_samples: 4, test_samples: 0 },
    );
    const bitsIn = (part) => [
      ...new Set(
        layers.filter(({ name }) => name.includes(part)).map(({ settings }) => settings.bits),
      ),
    ];
    expect([bitsIn('layer.3'), bitsIn('pooler')]).toEqual([[7], [8]]);
    expect(Math.min(...bitsIn('layer.2'))).toBeLessThan(5);
    expect(notes.join()).toMatch(/budget left the bits/);
  });

  test('with upgrades of one size, the choice is the best there is', () => {
    const lists = fc.array(fc.integer({ min: 1, max: 99 }), { minLength: 1, maxLength: 5 });
    fc.assert(
      fc.property(lists, fc.nat(10), (weights, spare) => {
        const options = weights.map((weight) =>
          [0, 1, 2].map((bits) => ({ bytes: 1 + bits, damage: weight / 4 ** bits })),
        );
        const best = (rest, left) =>
          rest.length === 0
            ? 0
            : Math.min(
                ...rest[0].map(({ bytes, damage }) =>
                  bytes > left ? Infinity : damage + best(rest.slice(1), left - bytes),
                ),
              );
        const chosen = chooseWithin(options, weights.length + spare).map(
          (option, at) => options[at][option],
        );
        expect(total(chosen.map(({ damage }) => damage))).toBeCloseTo(
          best(options, weights.length + spare),
          9,
        );
      }),
      QUICK,
    );
  });
});

describe('chained recipes', () => {
  const merge = stepOf('ties', sample('base').model, [faded.model, sample('noisy').model]);
  const steps = [
    { merge },
    { quantize: { method: 'rtn', parameters: { bits: 4 } } },
    { evaluate: { data: faded.data, against: faded.model } },
  ];

  test.each(['out', 'q.onnx', 'q.safetensors'])(
    'give what their steps give one by one, as %s',
    async (name) => {
      const folder = scratch();
      const report = await runRecipe(
        { recipe: { weightsmith: 1, steps }, out: join(folder, name), force: false },
        context,
      );
      const merged = await mergeInto(join(scratch(), 'merged'), merge);
      const alone = await quantize(
        name,
        { model: merged.output, test_data: faded.data },
        { bits: 4 },
      );
      expect(report.layers).toEqual(alone.layers);
      expect(report.evaluations[0].tasks[0]).toMatchObject({
        result: alone.accuracy.tasks[0].result,
        expert: 0.854,
      });
      expect(report.earlier[0].conflictRate).toBe(merged.conflictRate);
      expect(listing(folder).filter((file) => !file.includes('/'))).toEqual([name]);
      expect(await storedComparison(report.output)).toMatchObject({
        merged: false,
        references: [{ label: 'faded' }, { label: 'noisy' }],
      });
    },
  );

  test.each([
    [/Its steps are quantize, merge/, [steps[1], steps[0]]],
    [/Its steps are evaluate/, [steps[2]]],
    [/names no model/, [steps[1]]],
    [/the merge would be lost/, [steps[0], { quantize: { method: 'rtn', model: small } }]],
    [/"bits": "12"/, [steps[0], { quantize: { method: 'rtn', parameters: { bits: 12 } } }]],
    [
      /too little/,
      [steps[0], { quantize: { method: 'rtn', data: faded.data, parameters: { size_mb: 0.001 } } }],
    ],
    [/no such file/, [steps[0], { evaluate: { data: join(scratch(), 'gone.jsonl') } }]],
  ])('are checked to their end before any work: %s', async (message, given) => {
    expect(await refusal(checkRecipe({ weightsmith: 1, steps: given }))).toMatch(message);
  });

  test("name a rule's misspelt key with its line", async () => {
    const text =
      'weightsmith: 1\nsteps:\n  - quantize:\n      method: rtn\n      layers:\n        - match: a\n          bitz: 4\n';
    expect(await refusal(() => parseRecipe(text, 'plan.yaml'))).toMatch(
      /line 7.*Did you mean "bits"/,
    );
  });
});

describe('the command line', () => {
  test('takes rules in order, and the recipe it records runs again to the same bytes on one thread', async () => {
    const [out, again] = [join(scratch(), 'out'), join(scratch(), 'again')];
    const report = await cliJson(
      'quantize',
      depthwise.model,
      '--method',
      'rtn',
      '--out',
      out,
      '--keep',
      '*',
      '--layer',
      '*:bits=4,clip=mse,symmetric=false',
      '--data',
      depthwise.data,
      '--set',
      'activation_bits=8',
      '--set',
      'samples=8',
    );
    expect(
      report.layers.every(({ settings }) => settings.bits === 4 && settings.clip === 'mse'),
    ).toBe(true);
    expect(report.latency.outputMs).toBeGreaterThan(0);
    expect(readJson(join(out, 'weightsmith-report.json'))).not.toHaveProperty('latency');
    const { stdout } = await cli(
      'run',
      join(out, 'weightsmith-recipe.yaml'),
      '--out',
      again,
      '--threads',
      '1',
    );
    expect(stdout).toMatch(/Format: qdq.*\nLatency/);
    expect(
      readFileSync(join(again, 'model.onnx')).equals(readFileSync(join(out, 'model.onnx'))),
    ).toBe(true);
  });

  test('gives each --set of a run to the steps that have it', async () => {
    const steps = [{ merge: stepOf('ties', small, [small]) }, { quantize: { method: 'rtn' } }];
    const recipe = writeFile(
      join(scratch(), 'recipe.yaml'),
      JSON.stringify({ weightsmith: 1, steps }),
    );
    const report = await cliJson(
      'run',
      recipe,
      '--out',
      join(scratch(), 'out'),
      '--set',
      'bits=3',
      '--set',
      'lambda=0.5',
    );
    expect([report.parameters.bits, report.earlier[0].parameters.lambda]).toEqual([3, 0.5]);
  });

  test('refuses a malformed rule', async () => {
    const run = (rule) =>
      cliRefusal(
        'quantize',
        small,
        '--method',
        'rtn',
        '--out',
        join(scratch(), 'out'),
        '--layer',
        rule,
      );
    expect(await run('wte')).toMatch(/pattern:name=value/);
    expect(await run('wte:bit=4')).toMatch(/Did you mean "bits"/);
  });
});
