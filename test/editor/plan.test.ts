// The plan editor as a document, and from a first plan to a measured result.
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { formatBytes } from '../../src/protocol/format';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

let editor;
beforeAll(async () => void (editor = await openWorkbench()));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const at = (path) => join(editor.workspace, path);
const planText = () => readFileSync(at('faded.quantize.yaml'), 'utf8');
const savedStep = () => parse(planText()).steps[0].quantize;
const figure = (label) => fact(editor.panel, label).textContent();
const shown = (label) => eventually(() => figure(label));
const button = (name) => editor.panel.getByRole('button', { name, exact: true });
const rows = () => editor.panel.getByRole('listbox', { name: 'Layers' }).getByRole('option');
const rowsSaying = (text) => eventually(() => rows().filter({ hasText: text }).count());
const keptLayers = () =>
  eventually(async () => {
    const [quantized, all] = (await figure('Layers quantized')).split(' of ');
    return all - quantized;
  });
const dirty = () => eventually(() => editor.page.locator('.tab.active.dirty').count());
const press = (keys) => editor.page.keyboard.press(keys);
const setSelectionTo = (bits) =>
  editor.panel.getByRole('group', { name: 'bits of the selection' }).getByText(bits).click();

async function type(label, text) {
  const field = editor.panel.getByRole('textbox', { name: label, exact: true }).last();
  await field.fill(text);
  await field.press('Enter');
}

test('the command starts a plan that is not on disk yet', async () => {
  await editor.command('View: Toggle Primary Side Bar Visibility');
  await editor.command('Weightsmith: Quantize Checkpoint');
  await editor.pick('faded/model.safetensors');
  await shown('Size').toMatch(/^564 kB → /);
  await editor.page.getByRole('tab', { name: /faded\.quantize\.yaml/ }).waitFor();
  await dirty().toBe(1);
  expect(existsSync(at('faded.quantize.yaml'))).toBe(false);
  for (const name of [/^Channel ranges of/, 'Histogram of Value'])
    await eventually(() => coloursIn(editor.panel.getByRole('img', { name }))).toBeGreaterThan(3);
});

test('dragging a slider is one step of undo, and undo stops at the first plan', async () => {
  const { panel, page } = editor;
  const before = await figure('Weight error');
  const box = await panel.getByRole('slider', { name: 'bits' }).boundingBox();
  await page.mouse.move(box.x + box.width - 8, box.y + box.height / 2);
  await page.mouse.down();
  await page.mouse.move(box.x + box.width * 0.36, box.y + box.height / 2, { steps: 8 });
  await rowsSaying('4-bit').toBeGreaterThan(5);
  await page.mouse.up();
  const after = await figure('Weight error');
  expect(parseFloat(after)).toBeGreaterThan(parseFloat(before) * 8);

  await button('Inspect the model').focus();
  await press('Control+z');
  await shown('Weight error').toBe(before);
  await press('Control+z');
  await page.waitForTimeout(500);
  await press('Control+Shift+z');
  await shown('Weight error').toBe(after);
});

test('layers selected by keyboard get rules of their own, and a pattern gets one for all', async () => {
  // The format keeps the one convolution.
  await keptLayers().toBe(1);
  await type('Filter layers', 'layer.0');
  await rowsSaying('layer').toBe(6);
  await rows().first().click();
  await press('Shift+ArrowDown');
  await editor.panel.getByRole('heading', { name: '2 layers' }).waitFor();
  await setSelectionTo('Keep');
  await keptLayers().toBe(3);
  await type('Filter layers', '');
  await type('Add a rule', '*intermediate*');
  await editor.panel.getByRole('group', { name: 'bits of the rule' }).getByText('3').click();
  await button('4 layers').click();
  await editor.panel.getByRole('heading', { name: '4 layers' }).waitFor();
  await rowsSaying('3-bit').toBeGreaterThan(0);

  await press('Control+s');
  await eventually(() => existsSync(at('faded.quantize.yaml'))).toBe(true);
  await dirty().toBe(0);
  expect(savedStep().layers).toEqual([
    { match: expect.stringContaining('layer.0'), keep: true },
    { match: expect.stringContaining('layer.0'), keep: true },
    { match: '*intermediate*', bits: 3 },
  ]);
  await keptLayers().toBe(3);
  expect(await editor.page.locator('.tabs-container .tab').count()).toBe(1);
});

test('an edit from outside shows, and a faulty one leaves the table', async () => {
  const good = `# For the phone.\n${planText()}`.replace('bits: 3', 'bits: 2');
  writeFileSync(at('faded.quantize.yaml'), `${good}  - [`);
  await editor.panel.getByRole('alert').getByText('not valid YAML').waitFor();
  await keptLayers().toBe(3);
  writeFileSync(at('faded.quantize.yaml'), good);
  await editor.panel.getByRole('list', { name: 'Rules' }).getByText('2-bit').waitFor();

  await type('Value of bits', '11');
  await editor.panel.getByRole('alert').getByText('"11" is not allowed').waitFor();
  await editor.photograph('plan-fault', ['dark']);
  await button('Undo').click();
  await editor.panel.getByRole('alert').waitFor({ state: 'detached' });
  await dirty().toBe(0);
});

test('an unsaved edit outlives a reload, and can be reverted', async () => {
  const saved = await figure('Size');
  await button('Remove all').click();
  await keptLayers().toBe(1);
  const edited = await figure('Size');
  await editor.reload();
  await shown('Size').toBe(edited);
  await dirty().toBe(1);
  await editor.command('File: Revert File');
  await shown('Size').toBe(saved);
  await dirty().toBe(0);
});

test('a scan ranks the layers, and a fit is one edit', async () => {
  const { panel } = editor;
  const before = await figure('Size');
  await button('Scan sensitivity').click();
  await panel.getByRole('button', { name: 'Sort by Damage', pressed: true }).waitFor();
  const damages = (await rows().locator('> :last-child').allTextContents()).map(Number);
  expect(damages[0]).toBeGreaterThan(damages[5]);

  await type('Size to fit, in MB', '0.16');
  await button('Fit to 0.16 MB').click();
  await panel.getByText(/^The plan was fitted/).waitFor();
  await shown('Size').toMatch(/→ 1(5\d|60) kB$/);
  const fitted = await figure('Size');
  await editor.photograph('plan-fit');
  await rows().first().click();
  await press('Control+z');
  await shown('Size').toBe(before);
  await press('Control+y');
  await shown('Size').toBe(fitted);
  await press('Control+s');
  await dirty().toBe(0);
  expect(planText()).toMatch(/^# For the phone\./);
});

test('the result opens beside the original, with its accuracy and its report', async () => {
  await button('Quantize').click();
  await editor.page.getByRole('tab', { name: /faded-quantized ↔ faded/ }).waitFor();
  const report = JSON.parse(readFileSync(at('faded-quantized/weightsmith-report.json'), 'utf8'));
  await shown('Accuracy').toBe(`${(report.accuracy.tasks[0].result * 100).toFixed(1)}%`);
  await editor.photograph('quantized-accuracy', ['light']);
  await button('vs faded').click();
  await shown('Relative error').toMatch(/^0\.\d+$/);
  await button('Quantization report').click();
  const { size } = statSync(at('faded-quantized/model.safetensors'));
  await shown('Size on disk').toBe(`564 kB → ${formatBytes(size)}`);
  await editor.photograph('quantized-report');
  await editor.closeEditors();
});

test('a plan that was never saved outlives a reload, and finds its model after Save As', async () => {
  await editor.openFile('depthwise/model.onnx');
  await button('Edit the compression').click();
  await editor.page.getByRole('tab', { name: /depthwise\.quantize\.yaml/ }).waitFor();
  await rowsSaying('blocks.1.depthwise').toBe(1);
  await rows().filter({ hasText: 'blocks.1.depthwise' }).click();
  await setSelectionTo('4');
  await rowsSaying('4-bit').toBe(1);
  const granularity = editor.panel.getByRole('combobox', { name: 'granularity of the selection' });
  await granularity.click();
  await granularity.getByRole('option', { name: 'tensor' }).click();
  await editor.panel.getByText(/Orange: \d+ channels with fewer than 4/).waitFor();
  await editor.photograph('plan');
  await editor.reload();
  await rowsSaying('4-bit').toBe(1);
  await eventually(() => editor.page.getByRole('tab', { name: /\.yaml/ }).count()).toBe(1);

  await editor.command('File: Save As...');
  const input = editor.page.locator('.quick-input-box input');
  await eventually(() => input.inputValue()).toContain('depthwise.quantize.yaml');
  await input.fill(at('noisy/moved.quantize.yaml'));
  await editor.page.locator('.quick-input-list').getByText('fisher.safetensors').waitFor();
  await editor.page.waitForTimeout(300);
  await editor.page.getByRole('button', { name: 'OK' }).click();
  await editor.page.getByRole('tab', { name: /moved\.quantize\.yaml/ }).waitFor();
  await dirty().toBe(0);
  await rowsSaying('4-bit').toBe(1);
});
