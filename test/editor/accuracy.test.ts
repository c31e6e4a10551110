// Running models from the editor: tuning, the accuracy panel, exports and Fisher values.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

let editor;
beforeAll(async () => {
  editor = await openWorkbench((workspace) =>
    writeFileSync(join(workspace, '.weightsmith-open-sample'), ''),
  );
});
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const shown = (label) => eventually(() => fact(editor.panel, label).textContent());

async function acceptSaveDialog(name) {
  const input = editor.page.locator('.quick-input-box input');
  await eventually(() => input.inputValue()).toContain(name);
  await editor.page.getByRole('button', { name: 'OK' }).click();
}

test('the folder that npm start opens shows the sample by itself', async () => {
  await shown('Tensors').toBe('72');
  await editor.page.getByRole('button', { name: 'Merge Them' }).click();
  await editor.command('View: Toggle Primary Side Bar Visibility');
});

test('a merge with data is tuned, and opens on its accuracy', async () => {
  await eventually(() => editor.panel.getByText('Tuned on the data').count()).toBe(2);
  await editor.panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await editor.page.getByRole('tab', { name: /merged ↔ experts/ }).waitFor({ timeout: 100_000 });
  const { accuracy, tuning } = JSON.parse(
    readFileSync(join(editor.workspace, 'merged', 'weightsmith-report.json'), 'utf8'),
  );
  const { panel } = editor;
  await shown('Mean PRR').toBe(`${(accuracy.prr * 100).toFixed(1)}%`);
  expect(await panel.getByRole('table', { name: 'Tuning' }).locator('.cell').count()).toBe(
    tuning.candidates.length,
  );
  expect(await panel.locator('.changed tbody tr').count()).toBe(accuracy.tasks[0].changed.length);
  await eventually(() =>
    coloursIn(panel.getByRole('img', { name: 'accuracy by task' })),
  ).toBeGreaterThan(3);
  await editor.photograph('accuracy');
});

test('the table is exported', async () => {
  await editor.panel.getByRole('button', { name: 'Export CSV' }).click();
  await acceptSaveDialog('accuracy.csv');
  await editor.page.getByRole('tab', { name: /accuracy\.csv/ }).waitFor();
  expect(readFileSync(join(editor.workspace, 'accuracy.csv'), 'utf8')).toMatch(
    /^name,metric.*\r\n"faded","accuracy",250,/,
  );
  await editor.closeEditors();
});

test('a merge without data says so, and is measured on data picked afterwards', async () => {
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  for (const expert of ['faded', 'flipped', 'noisy']) {
    await editor.panel.getByRole('button', { name: `Remove ${expert}'s Data` }).click();
  }
  await editor.panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await editor.page.getByRole('tab', { name: /merged-2 ↔ experts/ }).waitFor();
  const { panel } = editor;
  await panel.getByRole('button', { name: 'Accuracy', exact: true }).click();
  await panel.getByText('Accuracy is not measured yet').waitFor();
  await editor.photograph('no-data');
  await panel.getByRole('button', { name: 'Choose data for flipped' }).click();
  await editor.pick('flipped/test-images');
  await panel.getByRole('button', { name: 'Measure accuracy' }).click();
  // PyTorch scores this merge, the base and the expert so.
  await panel.getByRole('row', { name: /flipped accuracy 500 23\.6% 84\.0% 59\.0%/ }).waitFor();
  await editor.closeEditors();
});

test('one checkpoint is evaluated, then compared with another', async () => {
  await editor.command('Weightsmith: Evaluate Checkpoint');
  await editor.pick('base/model.safetensors');
  await editor.page.getByText('Examples to run').waitFor();
  await editor.pick('noisy/test-images');
  await shown('Accuracy').toBe('73.6%');
  await editor.panel.getByRole('button', { name: 'Compare with…' }).click();
  await editor.pick('noisy/model.safetensors');
  await shown('Delta').toBe('−7.6');
  await editor.photograph('evaluate');
});

test('Fisher values are computed and opened', async () => {
  await editor.command('Weightsmith: Compute Fisher Values');
  await editor.pick('noisy/model.safetensors');
  await editor.page.getByText('Examples to run').waitFor();
  await editor.pick('noisy/test-images');
  await acceptSaveDialog('model.fisher.safetensors');
  await editor.page.getByText('Computed Fisher values from 256 examples').first().waitFor();
  expect(existsSync(join(editor.workspace, 'noisy', 'model.fisher.safetensors'))).toBe(true);
  await shown('Tensors').toBe('72');
});
