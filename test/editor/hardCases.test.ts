// Bad files, odd names, huge models, ONNX, and work that is cancelled or killed.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readdirSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { root } from '../../scripts/project.mjs';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

const MARKUP = '<img src=x onerror=alert(1)>';

/** A sparse file of bf16 zeros, whose data may start with `firstBytes`. */
function writeZeros(path, shapes, firstBytes = []) {
  let end = 0;
  const entries = Object.entries(shapes).map(([name, shape]) => {
    const offsets = [end, (end += 2 * shape.reduce((count, size) => count * size, 1))];
    return [name, { dtype: 'BF16', shape, data_offsets: offsets }];
  });
  const header = Buffer.from(JSON.stringify(Object.fromEntries(entries)));
  const length = Buffer.alloc(8);
  length.writeUInt32LE(header.length);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, Buffer.concat([length, header, Buffer.from(firstBytes)]));
  truncateSync(path, 8 + header.length + end);
}

function prepare(workspace) {
  const at = (path) => join(workspace, 'more', path);
  writeZeros(at('odd.safetensors'), { [MARKUP]: [4, 4] }, [0xc0, 0x7f, 0x80, 0x3f]);
  writeZeros(at('changing.safetensors'), { first: [2] });
  writeFileSync(
    at('pointer.safetensors'),
    'version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n',
  );
  const names = Array.from(
    { length: 100_000 },
    (_, index) => `layers.${index >> 1}.${index % 2 ? 'up' : 'down'}`,
  );
  writeZeros(at('many.safetensors'), Object.fromEntries(names.map((name) => [name, [2, 2]])));
  const layers = Object.fromEntries(
    Array.from({ length: 24 }, (_, layer) => [`layers.${layer}.weight`, [8192, 8192]]),
  );
  for (const name of ['base', 'left', 'right'])
    writeZeros(join(workspace, 'large', `${name}.safetensors`), layers);
  copyFileSync(join(root, 'test', 'fixtures', 'onnx', 'axes.onnx'), at('graph.onnx'));
}

let editor;
beforeAll(async () => void (editor = await openWorkbench(prepare)));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const leftovers = () =>
  readdirSync(editor.workspace).filter((name) => /^merged|partial/.test(name));

const findWorkers = () =>
  execFileSync('ps', ['-A', '-ww', '-o', 'pid=,args='], { encoding: 'utf8' })
    .split('\n')
    .filter((line) => line.includes(editor.extensions) && line.includes('dist/worker.js'));

test('a Git LFS pointer says what it is and what to do', async () => {
  await editor.openFile('pointer.safetensors');
  await editor.panel.getByRole('alert').getByText('git lfs pull').waitFor();
  await editor.photograph('bad-input');
});

test('markup in a name stays text, and NaN is pointed out', async () => {
  await editor.openFile('odd.safetensors');
  const { panel } = editor;
  await panel.getByText('NaN or infinite values in 1 tensor').waitFor();
  await panel.getByRole('button', { name: MARKUP }).first().click();
  await panel.getByRole('heading', { name: MARKUP }).waitFor();
  await eventually(() => fact(panel, 'Max').textContent()).toBe('1');
  expect(await panel.locator('img').count()).toBe(0);
});

test('an ONNX file opens, down to a heatmap', async () => {
  await editor.openFile('graph.onnx');
  const { panel } = editor;
  await eventually(() => fact(panel, 'Format').textContent()).toBe('onnx');
  await panel.locator('.risks button').first().click();
  await eventually(() => coloursIn(panel.getByRole('img', { name: /Heatmap/ }))).toBeGreaterThan(3);
});

test('a tree of 100,000 tensors draws only the rows in view, and can be searched and walked', async () => {
  await editor.openFile('many.safetensors');
  const { panel } = editor;
  await eventually(() => fact(panel, 'Tensors').textContent()).toBe('100,000');
  await editor.command('Weightsmith: Find Tensor');
  await editor.pick('layers.31337.up');
  await panel.getByRole('heading', { name: 'layers.31337.up' }).waitFor();
  await panel.getByRole('treeitem', { selected: true }).waitFor();
  await panel.getByRole('tree').press('ArrowUp');
  await panel.getByRole('heading', { name: 'layers.31337.down' }).waitFor();
  expect(await panel.getByRole('treeitem').count()).toBeLessThan(100);
  await editor.closeEditors();
});

test('a large merge previews from a sample, shows its progress, and leaves nothing when cancelled', async () => {
  await editor.openFile('large/base.safetensors');
  await eventually(() => fact(editor.panel, 'Tensors').textContent()).toBe('24');
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  const { panel } = editor;
  await panel.getByText(/^Sampled/).waitFor();
  await panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await panel.getByText(/^Merging: \d+%/).waitFor();
  await panel.getByRole('button', { name: 'Cancel' }).click();
  await panel.getByText('Cancelled. Nothing was written.').waitFor();
  expect(leftovers()).toEqual([]);
});

test('when the worker is killed, the editor says so, cleans up and carries on', async () => {
  const { panel } = editor;
  const workers = findWorkers();
  expect(workers).toHaveLength(1);
  await panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await panel.getByText(/^Merging: \d+%/).waitFor();
  process.kill(parseInt(workers[0]), 'SIGKILL');
  await panel.getByText(/The background worker stopped/).waitFor();
  expect(leftovers()).toEqual([]);

  await editor.openFile('noisy/model.safetensors');
  await eventually(() => fact(editor.panel, 'Tensors').textContent()).toBe('72');
});

test('a checkpoint that is replaced on disk is shown anew', async () => {
  await editor.openFile('changing.safetensors');
  await eventually(() => fact(editor.panel, 'Tensors').textContent()).toBe('1');
  writeZeros(join(editor.workspace, 'more', 'changing.safetensors'), { first: [2], second: [2] });
  await eventually(() => fact(editor.panel, 'Tensors').textContent()).toBe('2');
  await editor.panel.getByRole('treeitem', { name: /second/ }).waitFor();
});

test('two checkpoints can be compared without a merge', async () => {
  await editor.command('Weightsmith: Compare Checkpoints');
  await editor.pick('noisy/model.safetensors');
  await editor.page.getByText('Compare noisy with').waitFor();
  await editor.pick('faded/model.safetensors');
  await editor.page.getByRole('tab', { name: /noisy ↔ faded/ }).waitFor();
  await eventually(() => fact(editor.panel, 'Tensors compared').textContent()).toBe('72');
});

test('panels come back after a reload, as they were left, and the old worker goes', async () => {
  await editor.openFile('flipped/model.safetensors');
  await editor.panel.getByRole('heading', { name: 'flipped' }).waitFor();
  await editor.command('Weightsmith: Show Sign Conflicts');
  const density = () => editor.panel.getByRole('slider', { name: 'density' });
  await density().fill('0.37');

  const [worker] = findWorkers();
  await editor.reload();
  await eventually(() => density().inputValue()).toBe('0.37');
  await editor.page.getByRole('tab', { name: /noisy ↔ faded/ }).click();
  await eventually(() => fact(editor.panel, 'Tensors compared').textContent()).toBe('72');
  await eventually(findWorkers).not.toContain(worker);
});

test('a memory limit takes effect at once, and the log tells of it', async () => {
  await editor.closeEditors();
  mkdirSync(join(editor.workspace, '.vscode'));
  writeFileSync(
    join(editor.workspace, '.vscode', 'settings.json'),
    '{"weightsmith.memoryLimit": 0.01}',
  );
  await editor.command('Weightsmith: Show Log');
  await editor.page
    .locator('.view-line')
    .filter({ hasText: /stopped:\sexit\scode\s0/ })
    .waitFor();

  await editor.page.getByRole('treeitem', { name: 'left.safetensors' }).click();
  await editor.panel
    .getByText(/more memory than weightsmith.memoryLimit allows/)
    .first()
    .waitFor();
});
