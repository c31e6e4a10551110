// Quantized checkpoints in the inspector: another tool's, and one of ours.
import { execFileSync } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { root } from '../../scripts/project.mjs';
import { coloursIn, eventually, openWorkbench } from './workbench';

function prepare(workspace) {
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

test("another tool's codes are marked, and shown as weights", async () => {
  await editor.openFile('theirs.onnx');
  const { panel } = editor;
  await panel.getByText('This model is quantized: 2 tensors at 4 bits in groups of 16').waitFor();
  expect(await panel.getByText('Edit the compression').count()).toBe(0);
  await panel.locator('.risks button').filter({ hasText: 'onnx::MatMul_9' }).click();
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
});
