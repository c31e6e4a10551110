// Quantizations that learn, from the plan editor: the estimate, what they show as they run, and their charts.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { squareDetector, squareScenes } from '../learnedQuantization/detectors';
import { oneOrEvery } from './everyMethod';
import { useOneThread } from './oneThread';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

const DATA = 'test-images-idx3-ubyte.gz';
const [CNN, VIT] = ['depthwise', 'faded'].map((model) => ({ model, data: `${model}/${DATA}` }));
const BLIND = { model: CNN.model, test_data: CNN.data };
// With most layers kept, their graphs start quickly.
const FEW = {
  ...BLIND,
  layers: [1, 2, 3].map((block) => ({ match: `blocks.${block}`, keep: true })),
};
const IMAGES = { samples: 24, image_batch: 24, image_steps: 15, batch_size: 12 };
const PLANS = {
  genie: [
    BLIND,
    { ...IMAGES, image_steps: 150, bits: 3, activation_bits: 6, steps: 40, rounding_rate: 0.3 },
  ],
  sadag: [
    FEW,
    { ...IMAGES, activation_bits: 4, refine_steps: 5, steps: 10, rounding_rate: 1 },
    'Losses of the refinement',
  ],
  ddpq: [FEW, { ...IMAGES, epochs: 10 }, 'Cost against difficulty'],
  mrem: [VIT, { bits: 2, steps: 20 }, 'Error of the hidden states'],
  tws: [VIT, { steps: 10, mean_bits: 1.5 }, 'Loss of each stage'],
  psgd: [VIT, { steps: 20, batch_size: 16, strength: 4 }, 'Accuracy while training'],
  fqn: [CNN, { steps: 20, samples: 128 }, 'Accuracy while training'],
  inlierq: [{ model: 'squares.onnx', data: 'scenes/instances.json' }, {}],
};

function prepare(workspace) {
  useOneThread(workspace);
  cpSync(squareDetector(), join(workspace, 'squares.onnx'));
  cpSync(dirname(squareScenes(8)), join(workspace, 'scenes'), { recursive: true });
  for (const [method, [step, given]] of Object.entries(PLANS)) {
    const quantize = { method, ...step, parameters: { ...given, test_samples: 200 } };
    writeFileSync(
      join(workspace, `${method}.quantize.yaml`),
      JSON.stringify({ weightsmith: 1, steps: [{ quantize }] }),
    );
  }
}

let editor;
beforeAll(async () => {
  editor = await openWorkbench(prepare);
  // Until the extension has started, a plan opens as text.
  await editor.openFile('squares.onnx');
  await editor.panel.getByRole('treeitem').first().waitFor();
  await editor.closeEditors();
});
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const press = (name) => editor.panel.getByRole('button', { name, exact: true }).click();
const picture = (name) => editor.panel.getByRole('img', { name }).first();
const reportOf = (method) =>
  JSON.parse(
    readFileSync(join(editor.workspace, `${method}-out`, 'weightsmith-report.json'), 'utf8'),
  );

async function start(method) {
  await editor.page.getByRole('treeitem', { name: `${method}.quantize.yaml` }).click();
  await editor.panel.getByText(/takes roughly/).waitFor();
  await editor.panel.getByRole('textbox', { name: 'Output', exact: true }).fill(`${method}-out`);
  if (method === 'genie') await editor.photograph('genie-plan');
  await press('Quantize');
}

async function finished(method) {
  await editor.page
    .getByRole('tab', { name: new RegExp(`^${method}-out ↔`) })
    .waitFor({ timeout: 100_000 });
  const { metric, result } = reportOf(method).accuracy.tasks[0];
  await eventually(() =>
    fact(editor.panel, metric === 'mAP' ? metric : 'Accuracy').textContent(),
  ).toBe(`${(100 * result).toFixed(1)}%`);
}

async function showChart(method, name, themes = ['light']) {
  await press('Quantization report');
  await eventually(() => coloursIn(picture(name))).toBeGreaterThan(2);
  await editor.photograph(`report-${method}`, themes, () =>
    picture(name).evaluate((chart) => chart.scrollIntoView({ block: 'center' })),
  );
  await editor.closeEditors();
}

test('GENIE gives an estimate, shows its images as they form, and learns from no data', async () => {
  await start('genie');
  await eventually(() => coloursIn(picture('Image 1'))).toBeGreaterThan(3);
  await picture(/^Making images.*Loss against Step/).waitFor();
  await editor.photograph('genie-live', ['dark']);
  await finished('genie');
  await showChart('genie', 'Image 1', ['light', 'dark']);
});

const CASES = Object.entries(PLANS).flatMap(([method, [, , chart]]) =>
  chart ? [[method, chart]] : [],
);

test.each(oneOrEvery('mrem', CASES))(
  '%s runs from its plan, and draws its chart',
  async (method, chart) => {
    await start(method);
    await finished(method);
    await showChart(method, new RegExp(`^${chart}`));
  },
);

test("InlierQ's result has its boxes beside the float model's, and a map of its inliers", async () => {
  await start('inlierq');
  await finished('inlierq');
  expect(await editor.panel.locator('.scenes .box').count()).toBe(9);
  await editor.photograph('boxes');
  await showChart('inlierq', 'Inliers');
});
