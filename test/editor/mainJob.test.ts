// Open, merge, conflicts and diff, as a user goes through them, checked against the command line.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { cliPath } from '../../scripts/project.mjs';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

const EXPERTS = ['faded', 'flipped', 'noisy'];
const QUERY = 'vit.encoder.layer.0.attention.attention.query.weight';

let editor;
beforeAll(async () => void (editor = await openWorkbench()));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const cli = (...args) =>
  JSON.parse(
    execFileSync(process.execPath, [cliPath, ...args, '--json'], {
      cwd: editor.workspace,
      encoding: 'utf8',
    }),
  );
const percent = (share) => `${(share * 100).toFixed(1)}%`;
const shown = (label) => eventually(() => fact(editor.panel, label).textContent());

test('a checkpoint clicked in the Explorer opens on its overview', async () => {
  // A file clicked just after start-up opens as binary, so wait until the extension answers.
  await editor.command('Weightsmith: Open Checkpoint');
  await editor.page.locator('.quick-input-list').getByText('base/model.safetensors').waitFor();
  await editor.page.keyboard.press('Escape');

  const explorer = editor.page.locator('.explorer-folders-view');
  await explorer.getByText('base', { exact: true }).click();
  await explorer.getByText('model.safetensors').dblclick();
  await shown('Tensors').toBe(String(cli('inspect', 'base').tensors.length));
  await eventually(() => editor.panel.locator('.risks tbody tr').count()).toBe(12);
  await eventually(() =>
    coloursIn(editor.panel.getByRole('img', { name: /Size by module/ })),
  ).toBeGreaterThan(3);
  await editor.photograph('overview');
});

test('a layer found by search shows its ranges, histograms and a heatmap down to single values', async () => {
  const { panel } = editor;
  await panel.getByPlaceholder('Search tensors').last().fill('layer.0 query weight');
  await panel.getByText('1 match').waitFor();
  await panel.getByRole('treeitem').click();
  await panel.getByPlaceholder('Search tensors').last().fill('');
  const expected = cli('inspect', 'base', '--tensor', QUERY);
  await shown('Max').toBe(String(Number(expected.max.toPrecision(4))));
  for (const name of [
    /Ranges of 64 channels/,
    /Histogram of Value/,
    /Histogram of Max/,
    /Heatmap/,
  ]) {
    await eventually(() => coloursIn(panel.getByRole('img', { name }))).toBeGreaterThan(10);
  }
  await panel.getByText('4 bits').waitFor();
  await editor.photograph('layer');

  const heatmap = panel.getByRole('img', { name: /Heatmap/ });
  await heatmap.dblclick({ position: { x: 2, y: 2 } });
  await heatmap.dblclick({ position: { x: 2, y: 2 } });
  await heatmap.hover({ position: { x: 5, y: 5 } });
  await panel.getByText('Row 0, column 0').waitFor();
  const file = readFileSync(join(editor.workspace, 'base', 'model.safetensors'));
  const dataStart = 8 + file.readUInt32LE(0);
  const first = file.readFloatLE(
    dataStart + JSON.parse(file.toString('utf8', 8, dataStart))[QUERY].data_offsets[0],
  );
  await eventually(async () => Number(await panel.locator('.heatmaps output').textContent())).toBe(
    Number(first.toPrecision(3)),
  );
  await editor.photograph('zoomed');
});

test('the side bar lists the layers and opens one', async () => {
  await editor.page.locator('.activitybar [aria-label="Weightsmith"]').first().click();
  const sideBar = editor.page.locator('.part.sidebar');
  await sideBar.getByText('classifier', { exact: true }).click();
  await sideBar.getByText('F32 · 10 × 64').click();
  await editor.panel.getByRole('heading', { name: 'classifier.weight' }).waitFor();
  await editor.command('View: Toggle Primary Side Bar Visibility');
});

test('the merge panel finds the experts, and its preview follows the sliders', async () => {
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  const { panel } = editor;
  await shown('Sign conflicts').toBe(
    percent(cli('conflicts', '--base', 'base', ...EXPERTS).conflictRate),
  );
  expect(await panel.getByText('72 tensors matched').count()).toBe(3);
  await panel.getByText(/weighted by Fisher values/).waitFor();
  await editor.photograph('merge-fisher', ['high-contrast', 'light', 'dark']);

  await panel.getByRole('combobox', { name: 'Method' }).click();
  await panel.getByRole('option', { name: 'TIES', exact: true }).click();
  await panel.getByRole('slider', { name: 'density' }).fill('0.3');
  await shown('Sign conflicts').toBe(
    percent(cli('conflicts', '--base', 'base', ...EXPERTS, '--set', 'density=0.3').conflictRate),
  );

  const kept = async () => parseFloat(await fact(panel, 'Change kept').textContent());
  const before = await kept();
  await panel.getByRole('slider', { name: 'lambda' }).fill('0.5');
  await eventually(kept).toBeCloseTo(before / 2, 0);
  await panel.getByRole('slider', { name: 'lambda' }).fill('1');
  await eventually(kept).toBe(before);
});

test('a cell of the conflict map opens its tensor, rows by columns', async () => {
  const { panel } = editor;
  await panel.getByRole('button', { name: /^layer\.0, attention\.attention\.query:/ }).click();
  const { tensors } = cli('conflicts', '--base', 'base', ...EXPERTS, '--set', 'density=0.3');
  await panel
    .getByText(`${percent(tensors.find(({ name }) => name === QUERY).conflictRate)} in conflict`)
    .waitFor();
  await eventually(() =>
    coloursIn(panel.getByRole('img', { name: /Heatmap: Merged change/ })),
  ).toBeGreaterThan(10);
  await editor.photograph('merge');
});

test('merging writes what the command line writes, and opens the diff against each expert', async () => {
  await editor.panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await editor.page.getByRole('tab', { name: /merged ↔ experts/ }).waitFor();
  cli('run', 'merged/weightsmith-recipe.yaml', '--out', 'again');
  const weights = (folder) => readFileSync(join(editor.workspace, folder, 'model.safetensors'));
  expect(weights('merged').equals(weights('again'))).toBe(true);
  expect(
    readFileSync(join(editor.workspace, 'merged', 'weightsmith-recipe.yaml'), 'utf8'),
  ).toContain('density: 0.3');

  const { panel } = editor;
  for (const expert of ['faded', 'flipped']) {
    await panel.getByRole('button', { name: `vs ${expert}` }).click();
    await shown('Change kept').toBe(
      percent(cli('diff', 'merged', expert, '--base', 'base').overall.changeKept),
    );
  }
  const heatmaps = panel.getByRole('img', { name: /Heatmap/ });
  await eventually(() => coloursIn(heatmaps.nth(2))).toBeGreaterThan(10);
  await editor.photograph('diff');

  await heatmaps.first().hover();
  const readouts = async () =>
    (await panel.locator('.heatmaps output').allTextContents()).map(parseFloat);
  await eventually(async () => (await readouts()).filter(Number.isFinite).length).toBe(3);
  const [merged, expert, difference] = await readouts();
  expect(difference).toBeCloseTo(merged - expert, 3);
});

test('the table of layers sorts, and the report shows the winners', async () => {
  const { panel } = editor;
  await panel.getByRole('button', { name: 'Sort by Sign flips' }).click();
  await panel.getByRole('listbox', { name: 'Layers' }).press('Home');
  const [most] = cli('diff', 'merged', 'flipped', '--base', 'base').tensors.sort(
    (a, b) => b.signFlips - a.signFlips,
  );
  await panel.getByRole('heading', { name: most.name }).waitFor();

  await panel.getByRole('button', { name: 'Merge report' }).click();
  await panel.getByRole('table', { name: 'Winning expert' }).waitFor();
  await editor.photograph('report');
});

test('sign conflicts have a command of their own, with the agreement of each pair', async () => {
  await editor.closeEditors();
  await editor.command('Weightsmith: Show Sign Conflicts');
  const { panel } = editor;
  const { agreement } = cli('conflicts', '--base', 'base', ...EXPERTS);
  await panel.getByTitle(`faded, noisy: ${percent(agreement[0][2])}`).waitFor();
  await editor.photograph('conflicts');
});

test('the walkthrough opens the packaged sample, ready to merge', async () => {
  await editor.closeEditors();
  await editor.command('Welcome: Open Walkthrough');
  await editor.pick('Get started with Weightsmith');
  const button = editor.page.locator('.gettingStartedContainer').getByText('Open Sample');
  await button.waitFor();
  await editor.photograph('walkthrough');
  await button.click();
  await editor.panel.getByText(/media.sample.base/).waitFor();
  await editor.page.getByRole('button', { name: 'Merge Them' }).click();
  await eventually(() => editor.panel.getByText('Fisher ✓').count()).toBe(3);
});
