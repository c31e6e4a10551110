// What all learned merges share: forecasts, live loss, resuming, and refusals before any work.
import { existsSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { splitInTwo } from '../../src/evaluate/samples';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { checkRecipe, runRecipe } from '../../src/jobs/run';
import { CancelledError } from '../../src/protocol/errors';
import { mergeRecipe } from '../../src/protocol/recipe';
import { cli, cliJson, cliRefusal } from '../support/cli';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { listing, root, scratch } from '../support/scratch';
import { dataFile, learn, onnxFile, regressionSuite, weightsIn } from './support';

const { basePath, tasks } = await regressionSuite();
const experts = tasks.map(({ entry }) => entry);
const journals = () => {
  const folder = join(process.env.WEIGHTSMITH_CACHE, 'learning');
  return existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
};
const check = (method, parameters = {}, entries = experts, base = basePath) =>
  checkRecipe(mergeRecipe({ method, base, experts: entries, parameters }));

async function interrupted(method, parameters, isTime) {
  const [stop, out] = [new AbortController(), join(scratch(), 'out')];
  const watch = setInterval(() => isTime() && stop.abort(), 0);
  await expect(
    learn(method, basePath, experts, parameters, { signal: stop.signal }, out),
  ).rejects.toThrow(CancelledError);
  clearInterval(watch);
  expect(listing(join(out, '..'))).toEqual([]);
}

test.each([
  ['prodistill', { epochs: 5 }, 1],
  ['fda', { anchor_steps: 20, steps: 20 }, 4],
])(
  '%s goes on after an interruption, and writes the same bytes',
  async (method, parameters, stages) => {
    const whole = await learn(method, basePath, experts, parameters);
    expect(journals()).toEqual([]);
    await interrupted(method, parameters, () =>
      journals().some((folder) => readdirSync(folder).length >= stages),
    );
    const said = [];
    const resumed = await learn(method, basePath, experts, parameters, {
      onForecast: (text) => said.push(text),
    });
    expect(said).toEqual([
      expect.stringMatching(/takes roughly .* It goes on from \d+ stages? that/),
    ]);
    expect(listing(resumed.output)).toEqual(listing(whole.output));
    for (const name of listing(whole.output).filter((each) => each.includes('.')))
      expect(
        readFileSync(join(resumed.output, name)).equals(readFileSync(join(whole.output, name))),
        name,
      ).toBe(true);
    expect(journals()).toEqual([]);
  },
);

test('other settings start afresh, and a damaged stage is done again', async () => {
  const parameters = { epochs: 5 };
  await interrupted('prodistill', parameters, () =>
    journals().some((folder) => readdirSync(folder).length > 0),
  );
  expect(await check('prodistill', { epochs: 6 })).not.toMatch(/goes on/);
  truncateSync(join(journals()[0], 'block 0.safetensors'), 100);
  expect((await learn('prodistill', basePath, experts, parameters)).learning.blocks).toHaveLength(
    2,
  );
});

test('progress carries the loss curve of each expert', async () => {
  const seen = [];
  await learn(
    'prodistill',
    basePath,
    experts,
    { epochs: 60 },
    { onProgress: (progress) => seen.push(progress) },
  );
  const { curve, stage, loss } = seen.findLast((progress) => progress.curve);
  expect(stage).toMatch(/^Distilling/);
  expect(loss).toBeGreaterThan(0);
  expect(curve.series.map(({ label }) => label)).toEqual(['task0', 'task1', 'task2', 'task3']);
});

test('a diverging run stops with advice, and leaves nothing', async () => {
  const out = join(scratch(), 'out');
  const message = await refusal(
    learn('prodistill', basePath, experts, { learning_rate: 1e30 }, {}, out),
  );
  expect(message).toMatch(/Lower the learning rate/);
  expect([listing(join(out, '..')), journals()]).toEqual([[], []]);
});

test('so does one whose loss is bounded', async () => {
  const parameters = { start: 'base', anchor_steps: 2, steps: 20, learning_rate: 100 };
  expect(
    await refusal(learn('fda', basePath, experts, { ...parameters, distance: 'cosine' })),
  ).toMatch(/ended far above where it began/);
});

test.each(['regmean', 'prodistill', 'react'])('%s never sees the test half', async (method) => {
  const { test: held } = splitInTwo(256, 0);
  const halved = (factor) =>
    tasks.map(({ entry: { model }, training: { x } }) => {
      const data = x.data.map((value, at) => (held.includes(at >> 5) ? factor * value : value));
      return { model, data: dataFile({ x: { ...x, data } }) };
    });
  const parameters = method === 'prodistill' ? { epochs: 2 } : {};
  const [one, other] = [
    await learn(method, basePath, halved(1), parameters),
    await learn(method, basePath, halved(-3), parameters),
  ];
  expect(await weightsIn(other.output)).toEqual(await weightsIn(one.output));
  expect(other.accuracy.prr).not.toBe(one.accuracy.prr);
});

test('a start that learned from the test examples is pointed out', async () => {
  const halved = experts.map(({ model, data }) => ({ model, data }));
  const { output } = await learn('regmean', basePath, halved);
  const warningsWith = async (seed) => {
    const step = {
      method: 'react',
      base: basePath,
      experts: halved,
      parameters: { start_model: output },
    };
    const request = { recipe: mergeRecipe(step, seed), out: join(scratch(), 'out'), force: false };
    return (await runRecipe(request, context)).warnings.join();
  };
  expect(await warningsWith(1)).toMatch(/now serve as the test.*Use its seed, 0/);
  expect(await warningsWith(0)).not.toMatch(/now serve as the test/);
});

test('ReACT says beforehand that it has too few examples', async () => {
  expect(await check('react', { samples: 8, task: 'classification' })).toMatch(
    /roughly .* can do harm with fewer than/,
  );
  expect(await check('react', { task: 'classification' })).not.toMatch(/can do harm/);
});

test("the paper preset has the paper's values, and yields to what is set", async () => {
  const { parameters } = await learn('prodistill', basePath, experts, {
    preset: 'paper',
    epochs: 1,
  });
  expect(parameters).toMatchObject({ epochs: 1, batch_size: 32, lambda: 0.3, learning_rate: 0.1 });
});

test('missing data or labels, too few examples and a missing head are refused by name', async () => {
  expect(
    await refusal(
      check(
        'regmean',
        {},
        experts.map(({ model }) => ({ model })),
      ),
    ),
  ).toMatch(/needs examples of every expert's task/);
  const few = experts.with(1, {
    ...experts[1],
    data: dataFile({ x: floatTensor(noise(96, 1), [3, 32]) }),
  });
  expect(await refusal(check('prodistill', {}, few))).toMatch(
    /gives task1 3 examples to learn from, and the method needs at least 5/,
  );
  expect(await refusal(check('osrm'))).toMatch(/task0.onnx: It has no head/);
  expect(await refusal(check('fda', { lambda: [0, 1] }))).toMatch(/no slices, gradients/);
  expect(await refusal(check('fda', { start: 'base', lambda: 1 }))).toMatch(/nothing to scale/);
  expect(
    await refusal(learn('mass', basePath, experts, {}, {}, join(scratch(), 'x.onnx'))),
  ).toMatch(/Name a folder/);
});

test('an operator without a gradient rule is refused by name, and RegMean needs none', async () => {
  const builder = new GraphBuilder();
  const x = builder.input('x', 'float32', ['batch', 32]);
  builder.output(
    'features',
    builder.op('Softsign', [builder.op('MatMul', [x, builder.weight('w', [32, 4])])]),
  );
  const [base, ...models] = [0, 1, 2].map((seed) =>
    onnxFile(`m${seed}`, builder.graph, new Map([['w', noise(128, seed)]])),
  );
  const entries = models.map((model, at) => ({ ...experts[at], model }));
  for (const method of ['prodistill', 'fda', 'tak_retrofit'])
    expect(await refusal(check(method, {}, entries, base))).toMatch(
      /no gradient for its operator Softsign/,
    );
  expect(await check('regmean', {}, entries, base)).toMatch(/RegMean takes roughly/);
});

test('from the command line: a bundle of the sample is built, routed and exported', async () => {
  const sample = (...parts) => join(root, 'media', 'sample', ...parts);
  const names = ['faded', 'flipped', 'noisy'];
  const out = join(scratch(), 'bundle');
  const data = names.flatMap((name) => ['--data', sample(name)]);
  const { stdout, stderr } = await cli(
    'merge',
    '--method',
    'mass',
    '--base',
    sample('base'),
    ...names.map((name) => sample(name)),
    ...data,
    '--out',
    out,
  );
  expect(stderr).toMatch(/MASS takes roughly/);
  expect(stdout).toMatch(/Routing +faded +flipped +noisy\n/);
  const { examples } = await cliJson(
    'route',
    out,
    '--data',
    sample('flipped'),
    '--set',
    'samples=20',
  );
  expect(examples).toHaveLength(20);
  expect(names).toEqual(expect.arrayContaining(examples.flatMap((each) => each.selected)));
  const routed = await cliJson('export-bundle', out, '--out', join(scratch(), 'routed'));
  const scoreOf = async (model) =>
    (await cliJson('evaluate', model, '--data', sample('faded'))).value;
  const alone = await cliJson(
    'export-bundle',
    out,
    '--expert',
    'faded',
    '--out',
    join(scratch(), 'faded'),
  );
  expect(await scoreOf(routed.output)).toBeCloseTo(await scoreOf(alone.output), 2);
  expect(await cliRefusal('route', sample('base'), '--data', sample('noisy'))).toMatch(
    /no whole MASS bundle/,
  );
});
