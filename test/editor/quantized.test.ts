// Quantized files in the inspector, and each method run from the plan editor to its chart.
import { execFileSync } from 'node:child_process';
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { root } from '../../scripts/project.mjs';
import { oneOrEvery } from './everyMethod';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

const DATA = 'test-images-idx3-ubyte.gz';
const PLANS = {
  wes: { model: 'depthwise', parameters: { bits: 4 } },
  spiq: { model: 'depthwise', parameters: { activation_bits: 4 } },
  gptq: { model: 'faded', data: `faded/${DATA}`, parameters: { bits: 3, samples: 16 } },
  taptq: {
    model: 'faded',
    data: `faded/${DATA}`,
    parameters: { bits: 3, rounds: 1, search_rows: 32 },
  },
};

function writePlans(workspace) {
  for (const [method, step] of Object.entries(PLANS)) {
    const recipe = { weightsmith: 1, steps: [{ quantize: { method, ...step } }] };
    writeFileSync(join(workspace, `${method}.quantize.yaml`), JSON.stringify(recipe));
  }
}

function prepare(workspace) {
  writePlans(workspace);
  const fixture = join(root, 'test', 'fixtures', 'dequantize', 'nbits.onnx');
  copyFileSync(fixture, join(workspace, 'theirs.onnx'));
  const quantize = ['quantize', 'depthwise', '--method', 'rtn', '--out', 'ours.onnx'];
  execFileSync(process.execPath, [join(root, 'dist', 'cli.js'), ...quantize], {
    cwd: workspace,
    stdio: 'pipe',
  });
}

let editor;
beforeAll(async () => void (editor = await openWorkbench(prepare)));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const button = (name) => editor.panel.getByRole('button', { name, exact: true });

async function openPlan(method) {
  await editor.page.getByRole('treeitem', { name: `${method}.quantize.yaml` }).click();
  await eventually(() => fact(editor.panel, 'Size').textContent()).toMatch(/ → /);
}

test("another tool's codes are marked, and shown as weights", async () => {
  await editor.openFile('theirs.onnx');
  const { panel } = editor;
  await panel.getByText('This model is quantized: 2 tensors at 4 bits in groups of 16').waitFor();
  expect(await panel.getByText('Edit the compression').count()).toBe(0);
  await panel.locator('.risks button').filter({ hasText: 'onnx::MatMul_9' }).first().click();
  await panel.getByText('These are the dequantized values').waitFor();
  await eventually(() => panel.getByRole('treeitem', { selected: true }).textContent()).toContain(
    '32×12 4-bit',
  );
  await eventually(() => coloursIn(panel.getByRole('img', { name: /Heatmap/ }))).toBeGreaterThan(3);
});

test('a model that we quantized leads to its comparison with the original', async () => {
  await editor.closeEditors();
  await editor.openFile('ours.onnx');
  await editor.panel.getByText('Compare with the original').click();
  await editor.page.locator('.tabs-container .tab').nth(1).waitFor();
  await editor.panel.getByText('Relative error').first().waitFor();
  await editor.closeEditors();
});

const CASES = [
  ['wes', /^Overlap of channel ranges/],
  ['spiq', /bits/i],
  ['gptq', /output error/i],
  ['taptq', /tail/i],
];

test.each(oneOrEvery('gptq', CASES))('%s runs and shows its chart', async (method, chart) => {
  await openPlan(method);
  await editor.photograph(`${method}-plan`, ['light']);
  await button('Quantize').click();
  await editor.page.getByRole('tab', { name: / ↔ / }).waitFor();
  await button('Quantization report').click();
  const canvas = editor.panel.getByRole('img', { name: chart }).first();
  await canvas.scrollIntoViewIfNeeded();
  await eventually(() => coloursIn(canvas)).toBeGreaterThan(3);
  await editor.photograph(`${method}-report`, ['dark']);
  await editor.closeEditors();
});

test('a scan asks for data when the plan has none', async () => {
  await openPlan('wes');
  await button('Scan sensitivity…').click();
  await editor.pick(`depthwise/${DATA}`);
  await editor.panel.getByRole('button', { name: 'Sort by Damage', pressed: true }).waitFor();
  await editor.photograph('plan-scanned', ['high-contrast']);
});
