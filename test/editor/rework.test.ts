// Pruning, distilling and adapting from their form, and sparsity in the inspector and in a plan.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { controlsOf } from './controls';
import { useOneThread } from './oneThread';
import { coloursIn, eventually, openWorkbench } from './workbench';

let editor;
beforeAll(async () => void (editor = await openWorkbench(useOneThread)));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const { press, factOf, card, type, choose, start } = controlsOf(() => editor);

test('a pruning shows what each layer will lose, takes a rule, and reports its zeros', async () => {
  await editor.command('Weightsmith: Prune Checkpoint');
  await editor.pick('faded/model.safetensors');
  await choose('Method', 'Magnitude pruning');
  await factOf('Zeroed').toBe('49.8%');
  await editor.panel.getByRole('slider', { name: 'sparsity' }).fill('0.75');
  await factOf('Zeroed').toBe('74.6%');
  const row = editor.panel.getByRole('option', { name: /patch_embeddings/ });
  await row.click();
  await type('sparsity of the selection', '2');
  await editor.panel.getByRole('alert').getByText('"2" is not allowed').waitFor();
  await type('sparsity of the selection', '25%');
  await eventually(() => row.textContent()).toMatch(/25%25.0%/);
  await editor.photograph('prune');

  await press('Prune');
  await editor.page.getByRole('tab', { name: /faded-pruned ↔ faded/ }).waitFor();
  await press('Pruning report');
  await factOf('Zeros').toBe('0.0% → 73.5%');
  await editor.panel.getByText(/Scattered zeros save no time.*gzip takes it to/).waitFor();
  expect(await coloursIn(card('Mask').getByRole('img'))).toBe(2);
  await editor.photograph('prune-report');
});

test('the inspector shows the sparsity of the model and of each layer', async () => {
  await editor.openFile('faded-pruned/model.safetensors');
  await factOf('Sparsity').toMatch(/^72\.\d%$/);
  await editor.photograph('sparse-overview', undefined, () =>
    card('Sparse layers').scrollIntoViewIfNeeded(),
  );
  await card('Sparse layers')
    .getByRole('button', { name: /patch_embeddings/ })
    .click();
  await factOf('Zeros').toBe('25.0%');
});

test('a plan takes a sparsity for a layer, and its error follows', async () => {
  await start('Quantize Checkpoint', 'faded/model.safetensors');
  await editor.panel
    .locator('vscode-text-field[aria-label="Filter layers"] input')
    .fill('classifier');
  const row = editor.panel.getByRole('option', { name: /classifier/ });
  await row.click();
  await type('sparsity of the selection', '0.5');
  await eventually(() => row.textContent()).toMatch(/50% zero.*[1-4]\d\.\d\d%/);
  await editor.photograph('plan-sparsity');
  await editor.command('View: Revert and Close Editor');
});

test('removing channels shows the shapes beforehand, and the diff compares those that are left', async () => {
  await editor.command('Weightsmith: Prune Checkpoint');
  await editor.pick('depthwise/model.onnx');
  await choose('Method', 'Magnitude pruning');
  await choose('pattern', 'channels');
  await type('Value of compute', '0.7');
  await factOf('Multiply-adds').toMatch(/^1.02 M → (69|70|71)\d K$/);
  await editor.photograph('prune-channels');
  await press('Prune');
  await press('vs depthwise');
  await editor.panel.getByText(/only those that depthwise-pruned kept are compared/).waitFor();
  await press('Pruning report');
  await factOf('Measured latency').toMatch(/ms → .* ms/);
});

test('a distillation takes a student, gives an estimate, and draws its accuracy', async () => {
  await start('Distill Checkpoint', 'depthwise/model.onnx');
  await press('Choose the student…');
  await editor.pick('depthwise-pruned/model.onnx');
  await choose('Method', 'Distill the logits');
  await type('Value of steps', '40');
  await editor.panel.getByText(/takes roughly [\d.]+ s on two cores/).waitFor();
  await editor.photograph('distill');
  await press('Distill');
  await press('Distillation report');
  await eventually(() =>
    coloursIn(card('Accuracy while training').getByRole('img')),
  ).toBeGreaterThan(3);
  await editor.photograph('distill-report');
  expect(existsSync(join(editor.workspace, 'depthwise-distilled', 'model.onnx'))).toBe(true);
});

test('a model that cannot learn without data asks for it, and the workspace offers some', async () => {
  writeFileSync(join(editor.workspace, 'dev.csv'), '');
  await start('Adapt Checkpoint', 'depthwise-pruned/model.onnx');
  await editor.panel.getByText('Choose data to learn from.').waitFor();
  expect(await editor.panel.getByRole('alert').count()).toBe(0);
  await press('Choose data…');
  await editor.pick('dev.csv');
  await editor.panel.getByRole('alert').waitFor();
});
