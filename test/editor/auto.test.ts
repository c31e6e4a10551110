// "Choose for me" in each form, worked by keyboard and looked at in a narrow pane.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { controlsOf } from './controls';
import { useOneThread } from './oneThread';
import { expectUsable, pickByKeyboard, pressByKeyboard, typeByKeyboard } from './usability';
import { coloursIn, eventually, openWorkbench } from './workbench';

let editor;
beforeAll(async () => void (editor = await openWorkbench(useOneThread)));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const { press, card, type, choose } = controlsOf(() => editor);
const rows = () => card('Leaderboard').locator('tbody tr');

test('a quantization is searched in plain view, and any point can be saved or opened', async () => {
  await editor.command('Weightsmith: Quantize Checkpoint');
  await editor.pick('faded/model.safetensors');
  await choose('Method', 'Choose for me');
  await type('Value of time_budget', '10');
  await editor.panel.getByText(/the smallest model that loses at most 1 point.*10 s/).waitFor();
  await editor.photograph('auto-plan');
  await expectUsable(editor, 'plan');
  await pressByKeyboard(editor, 'Quantize');
  await eventually(() => rows().count()).toBeGreaterThan(1);

  await press('Search');
  await eventually(() => coloursIn(card('Size against accuracy').getByRole('img'))).toBeGreaterThan(
    3,
  );
  await editor.photograph('search');
  await expectUsable(editor, 'search');
  await press('Save recipe…: rtn, bits=8');
  await editor.page.locator('.quick-input-widget').getByRole('button', { name: 'OK' }).click();
  const saved = join(editor.workspace, 'rtn.yaml');
  await eventually(() => existsSync(saved) && readFileSync(saved, 'utf8')).toMatch(/method: rtn/);
  // It opens a moment after it is written, over whatever is in front.
  await editor.page.getByRole('tab', { name: /^rtn\.yaml/, selected: true }).waitFor();
  await editor.page.getByRole('tab', { name: /faded-quantized ↔/ }).click();
  await press('Open: rtn, bits=8');
  await editor.page.getByRole('tab', { name: /rtn ↔ faded/ }).waitFor();
  for (const tab of ['Accuracy', 'vs faded', 'Quantization report']) {
    await press(tab);
    await expectUsable(editor, tab);
  }
});

test('the form for merging offers it first, and shows whose conflicts it draws', async () => {
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  const methods = editor.panel.getByRole('combobox', { name: 'Method', exact: true });
  await eventually(() => methods.locator('vscode-option').first().textContent()).toMatch(
    'Choose for me',
  );
  await choose('Method', 'Choose for me');
  await editor.panel.getByText(/This preview is of the method/).waitFor();
  // The results of the test before lie beside the base too.
  expect(await editor.panel.getByText('72 tensors matched').count()).toBe(3);
  await editor.photograph('auto-merge');
  await expectUsable(editor, 'merge');
});

test('a pruning starts with it, takes a size for its goal, and needs no mouse', async () => {
  await editor.openFile('depthwise/model.onnx');
  await editor.panel.getByRole('treeitem').first().waitFor();
  await expectUsable(editor, 'inspector');
  await editor.page.keyboard.press('F1');
  await pickByKeyboard(editor, 'Weightsmith: Prune Checkpoint');
  await editor.page.locator('.quick-input-list').getByText('depthwise/model.onnx').waitFor();
  await pickByKeyboard(editor, 'depthwise/model.onnx');
  await typeByKeyboard(editor, 'Value of time_budget', '2');
  await typeByKeyboard(editor, 'Value of sparsity', '0.5');
  await editor.panel.getByText(/the most accurate model at 50% sparsity/).waitFor();
  await editor.photograph('auto-prune');
  await expectUsable(editor, 'prune');
  await pressByKeyboard(editor, 'Prune');
  await pressByKeyboard(editor, 'Search');
  await eventually(() => rows().first().textContent()).toMatch(/magnitude/);
});
