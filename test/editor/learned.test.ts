// Merges that learn, from the merge panel: the estimate, the live loss, and what follows each.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { oneOrEvery } from './everyMethod';
import { useOneThread } from './oneThread';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

let editor;
beforeAll(async () => {
  editor = await openWorkbench(useOneThread);
  await editor.command('View: Toggle Primary Side Bar Visibility');
});
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const reportOf = (name) =>
  JSON.parse(readFileSync(join(editor.workspace, name, 'weightsmith-report.json'), 'utf8'));
const press = (name) => editor.panel.getByRole('button', { name, exact: true }).click();
const percent = (share) => `${(100 * share).toFixed(1)}%`;

async function choose(label, option) {
  await editor.panel.getByRole('combobox', { name: label, exact: true }).click();
  await editor.panel.getByRole('option', { name: option, exact: true }).click();
}

async function openForm(method) {
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  await editor.panel.getByText('Tuned on the data').first().waitFor();
  await choose('Method', method);
  await editor.panel.getByText(`${method} takes roughly`).waitFor();
}

const finished = (name) =>
  editor.page.getByRole('tab', { name: `${name} ↔ experts` }).waitFor({ timeout: 100_000 });

test('ProDistill gives an estimate, shows its loss as it runs, and goes on after a cancel', async () => {
  await openForm('ProDistill');
  await editor.photograph('learned-form');
  await choose('preset', 'paper');
  await editor.panel.getByText('ProDistill takes roughly').waitFor();
  await press('Merge');
  const loss = editor.panel.getByRole('img', {
    name: /^Distilling layer\.[12]: Loss against Step/,
  });
  await loss.waitFor({ timeout: 100_000 });
  await eventually(() => coloursIn(loss)).toBeGreaterThan(3);
  await editor.photograph('learned-loss', ['dark']);
  await press('Cancel');
  await editor.panel.getByText('Cancelled. Nothing was written.').waitFor();
  await editor.panel.getByText(/It goes on from \d stages? that an earlier run finished/).waitFor();

  await choose('preset', 'quick');
  await press('Merge');
  await finished('merged');
  await eventually(() => fact(editor.panel, 'Mean PRR').textContent()).toBe(
    percent(reportOf('merged').accuracy.prr),
  );
  await press('Merge report');
  await editor.panel.getByRole('img', { name: /^Drift from the experts/ }).waitFor();
  await editor.photograph('learned-report');
  await editor.closeEditors();
});

test("ReACT's sliders move the accuracies, and the chosen point is exported", async () => {
  await openForm('ReACT');
  await press('Merge');
  await finished('merged-2');
  await press('Preferences');
  const shown = (name) => editor.panel.getByLabel(`Accuracy of ${name}`).textContent();
  const [, flipped] = reportOf('merged-2').accuracy.tasks;
  await eventually(() => shown('flipped')).toBe(percent(flipped.result));
  await editor.panel.getByRole('slider', { name: 'Preference for flipped' }).fill('1');
  await editor.panel.getByRole('slider', { name: 'Preference for faded' }).fill('0.1');
  await editor.panel.getByRole('slider', { name: 'Preference for noisy' }).fill('0.15');
  await editor.panel.getByText('80%', { exact: true }).waitFor();
  const favoured = await shown('flipped');
  expect(parseFloat(favoured)).toBeGreaterThan(100 * flipped.result);
  await editor.photograph('preferences');
  await press('Export this point');
  await finished('merged-2-preferred');
  expect(percent(reportOf('merged-2-preferred').accuracy.tasks[1].result)).toBe(favoured);
  await editor.closeEditors();
});

test('a MASS bundle shows its routing, routes examples and exports a graph', async () => {
  await openForm('MASS');
  await press('Merge');
  await finished('merged-3');
  await eventually(() => fact(editor.panel, 'Routed rightly').textContent()).toBe(
    percent(reportOf('merged-3').accuracy.routing.accuracy),
  );
  expect(
    await editor.panel
      .getByRole('table', { name: 'Routing', exact: true })
      .locator('.cell')
      .count(),
  ).toBe(9);
  await editor.photograph('routing');
  await press('Bundle');
  await eventually(() =>
    editor.panel.getByRole('table', { name: 'Routed examples' }).locator('tbody tr').count(),
  ).toBe(100);
  await press('Export');
  await editor.panel.getByText('Exported in').waitFor();
  expect(existsSync(join(editor.workspace, 'merged-3-export', 'model.onnx'))).toBe(true);
  await editor.photograph('bundle');
  await editor.closeEditors();
});

const CASES = [
  ['RegMean', 'merged-4', 'Output error left', { off_diagonal: 0.8 }],
  [
    'Functional dual anchors',
    'merged-5',
    'How well the anchors match',
    { anchor_steps: 10, steps: 10 },
  ],
  ['TAK', 'merged-6', 'Drift, trained', { samples: 16, steps: 20 }],
  ['OSRM', 'merged-7', 'Interference, trained', { steps: 20 }],
];

test.each(oneOrEvery('RegMean', CASES))(
  '%s runs from the form, and draws its chart',
  async (method, name, chart, settings) => {
    await openForm(method);
    await editor.panel.getByText('More options').click();
    for (const [parameter, value] of Object.entries(settings)) {
      const field = editor.panel
        .getByLabel(`Value of ${parameter}`, { exact: true })
        .locator('input');
      await field.fill(String(value));
      await field.press('Enter');
      await editor.panel.getByText(`${method} takes roughly`).waitFor();
    }
    await press('Merge');
    await finished(name);
    await press('Merge report');
    await editor.panel.getByRole('table', { name: chart, exact: true }).waitFor();
    expect(reportOf(name).parameters).toMatchObject(settings);
    await editor.photograph(`report-${reportOf(name).method}`, ['light']);
    await editor.closeEditors();
  },
);

test('a method that lacks its data says so in the list', async () => {
  await openForm('Functional dual anchors');
  await editor.panel.getByRole('button', { name: "Remove faded's Data" }).click();
  await editor.panel.getByRole('combobox', { name: 'Method', exact: true }).click();
  await editor.panel.getByRole('option', { name: 'TAK (needs labelled data)' }).waitFor();
});
