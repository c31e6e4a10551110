// Each method that prunes, distills or adapts, from the form to its charts.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { controlsOf } from './controls';
import { oneOrEvery } from './everyMethod';
import { useOneThread } from './oneThread';
import { coloursIn, eventually, openWorkbench } from './workbench';

const garmentVae = () =>
  onnxFile(
    (builder, weight) => {
      const op = builder.op.bind(builder);
      const linear = (name, x, shape) =>
        op('MatMul', [
          x,
          weight(
            name,
            shape,
            noise(shape[0] * shape[1], name.length).map((each) => each / 30),
          ),
        ]);
      const x = op('Flatten', [builder.input('x', 'float32', ['batch', 1, 28, 28])]);
      const [mu, logvar] = ['mu', 'logvar'].map((name) => linear(name, x, [784, 4]));
      const spread = op('Exp', [op('Mul', [logvar, builder.float(0.5)])]);
      const z = op('Add', [mu, op('Mul', [op('RandomNormalLike', [spread]), spread])]);
      return op('Sigmoid', [linear('decoder', z, [4, 784])]);
    },
    ['batch', 784],
  );

function prepare(workspace) {
  useOneThread(workspace);
  cpSync(join(workspace, 'depthwise'), join(workspace, 'vae'), { recursive: true });
  cpSync(garmentVae(), join(workspace, 'vae', 'model.onnx'));
}

let editor;
beforeAll(async () => {
  editor = await openWorkbench(prepare);
  await editor.openFile('depthwise/model.onnx');
  await editor.panel.getByRole('treeitem').first().waitFor();
});
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const { press, type, choose, start } = controlsOf(() => editor);
const [CNN, VIT] = ['depthwise/model.onnx', 'base/model.safetensors'];
const NOUNS = { Prune: 'Pruning', Distill: 'Distillation', Adapt: 'Adaptation' };

const CASES = [
  ['Prune', 'Cross distillation', CNN, { samples: 20, steps: 3 }],
  ['Prune', 'DCIL', CNN, { steps: 36, batch_size: 16, sparsity: 0.5 }],
  ['Prune', 'KQP', CNN, { steps: 20, batch_size: 16, sparsity: 0.3, strength: 1 }],
  ['Prune', 'APS', CNN, { warmup_steps: 2, search_steps: 12, reward_batch: 16, recovery_steps: 8 }],
  [
    'Distill',
    'Factor transfer',
    CNN,
    { steps: 12, paraphraser_steps: 6, translator_steps: 4, batch_size: 16 },
  ],
  ['Distill', 'MAD', CNN, { stages: 8 }],
  ['Distill', 'Retain', CNN, { epochs: 4, iterations: 1, student_steps: 2 }],
  ['Adapt', 'GAB', CNN, { labels: 20, steps: 8, supervised_steps: 4 }],
  ['Adapt', 'VAEM', 'vae/model.onnx', { steps: 40, vae_draws: 10, vae_binarize: 0.5 }],
  [
    'Adapt',
    'Gradient Transformer',
    'faded/model.safetensors',
    { subsets: 5, steps: 2, batch_size: 8, subset_size: 16, epochs: 4 },
    { small: VIT, public_data: 'noisy' },
  ],
];

test.each(oneOrEvery('GAB', CASES))(
  '%s by %s runs from the form and draws its charts',
  async (verb, method, model, values, paths = {}) => {
    await start(`${verb} Checkpoint`, model);
    await choose('Method', method);
    for (const [name, path] of Object.entries(paths)) {
      await press(`Choose ${name}…`);
      await editor.pick(path);
    }
    await editor.panel.getByText('More options').click();
    for (const [name, value] of Object.entries({ ...values, test_samples: 100 }))
      await type(`Value of ${name}`, String(value));
    await editor.panel.getByText(/takes roughly/).waitFor();
    await press(verb);
    await editor.panel
      .getByRole('button', { name: `${NOUNS[verb]} report` })
      .click({ timeout: 90_000 });
    const charts = editor.panel.locator('.cards .card canvas');
    await eventually(() => coloursIn(charts.first())).toBeGreaterThan(3);
    expect(await editor.panel.locator('.cards .card').count()).toBeGreaterThan(2);
    expect(await editor.panel.getByRole('alert').count()).toBe(0);
    await editor.photograph(`report-${method.toLowerCase().replace(' ', '-')}`);
  },
);
