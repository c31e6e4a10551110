// A mergekit recipe from its first line to its result, the matrix methods, adapters and mixtures.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { noise } from '../support/numbers';
import { tensor, writeSafetensors } from '../support/safetensors';
import { coloursIn, eventually, fact, openWorkbench } from './workbench';

const RECIPE = `merge_method: dare_ties
base_model: base
slices:
  - sources:
      - model: base
        layer_range: [0, 4]
      - model: faded
        layer_range: [0, 4]
        parameters:
          weight: [1, 0.3, 0.6]
      - model: noisy
        layer_range: [0, 4]
        parameters:
          weight:
            - filter: attention
              value: [0.2, 0.9]
            - value: 0.5
parameters:
  densty: 0.6
`;

/** A Mixtral whose experts share a part, as they do when grown from one dense layer. */
function writeMixture(folder) {
  const tensors = {};
  for (let layer = 0; layer < 3; layer++) {
    const block = `model.layers.${layer}.block_sparse_moe`;
    tensors[`${block}.gate.weight`] = tensor(noise(32, layer + 1), [4, 8]);
    for (let expert = 0; expert < 4; expert++)
      for (const matrix of [1, 2, 3]) {
        const [shared, own] = [0, expert + 1].map((part) =>
          noise(128, 1 + 100 * layer + 10 * part + matrix),
        );
        const values = shared.map((value, at) => value + own[at] * (1 + expert));
        tensors[`${block}.experts.${expert}.w${matrix}.weight`] = tensor(
          values,
          matrix === 2 ? [8, 16] : [16, 8],
        );
      }
  }
  writeSafetensors(join(folder, 'model.safetensors'), tensors);
  const config = {
    model_type: 'mixtral',
    num_local_experts: 4,
    num_hidden_layers: 3,
    hidden_size: 8,
    intermediate_size: 16,
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
}

let editor;
beforeAll(async () => {
  editor = await openWorkbench((workspace) => {
    writeFileSync(join(workspace, 'blend.yml'), RECIPE);
    writeMixture(join(workspace, 'more', 'mixture'));
  });
});
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const written = (...path) => JSON.parse(readFileSync(join(editor.workspace, ...path), 'utf8'));
const card = (title) =>
  editor.panel.locator('.card').filter({ has: editor.panel.getByRole('heading', { name: title }) });

function repeatUntil(shown, act) {
  return eventually(async () => {
    await act();
    await shown.waitFor({ timeout: 4000 });
    return true;
  }).toBe(true);
}

test("a recipe's text is checked, put right, completed and explained", async () => {
  const { page } = editor;
  await page.getByRole('treeitem', { name: 'blend.yml' }).dblclick();
  const word = (text) =>
    page.locator('.view-line span span').getByText(text, { exact: true }).first();
  await page.locator('.squiggly-error').waitFor();
  await word('densty').click({ force: true });
  // Just after it opens, the editor may miss a move of the cursor, or answer for where that was.
  await repeatUntil(page.locator('.lightBulbWidget'), async () => {
    for (const key of ['ArrowLeft', 'ArrowRight']) await page.keyboard.press(key);
  });
  await repeatUntil(page.getByText('Change to "density"'), () => page.keyboard.press('Control+.'));
  await page.keyboard.press('Enter');
  await page
    .locator('.codelens-decoration')
    .getByText(/of 2 experts · 4 layers/)
    .waitFor();
  await eventually(() => page.locator('.squiggly-error').count()).toBe(0);

  await page.keyboard.press('Control+End');
  await page.keyboard.type('dty');
  await page.keyboard.press('Control+Space');
  const suggestion = (label) =>
    page.locator('.suggest-widget .monaco-list-row').filter({ hasText: label }).first();
  await suggestion(/^dtype/).click();
  await suggestion('bfloat16').click();
  await word('bfloat16').waitFor();

  await editor.photograph('recipe', undefined, () => word('dare_ties').hover());
  await repeatUntil(page.locator('.monaco-hover').getByText(/^Parameters: .*density/), async () => {
    await page.mouse.move(700, 700);
    await word('dare_ties').hover();
  });
});

test('its Run lens saves and runs it, and the report draws its gradients', async () => {
  const { page } = editor;
  await page.locator('.codelens-decoration a').filter({ hasText: 'Run' }).click();
  await page.locator('.quick-input-widget').getByRole('button', { name: 'OK' }).click();
  await page.getByRole('tab', { name: /merged ↔ experts/ }).waitFor();
  await eventually(() => coloursIn(card('weight by layer').locator('canvas'))).toBeGreaterThan(3);
  expect(written('merged', 'weightsmith-report.json').parameters).toMatchObject({
    density: [0.6, 0.6],
    out_dtype: 'bfloat16',
  });
  await card('weight by layer').scrollIntoViewIfNeeded();
  await editor.photograph('recipe-report');
});

test('a matrix method shows nothing made up until it is solved, and reports its own charts', async () => {
  await editor.command('Weightsmith: Merge with TIES/Fisher median');
  const { panel } = editor;
  for (const expert of ['faded', 'flipped', 'noisy'])
    await panel.getByRole('button', { name: `Remove ${expert}'s Data` }).click();
  await panel.getByRole('combobox', { name: 'Method' }).click();
  await panel.getByRole('option', { name: 'SLERP (needs 1 expert)', exact: true }).waitFor();
  await panel.getByRole('option', { name: /^ACE/ }).click();
  await panel.getByRole('button', { name: 'Solve and count' }).waitFor();
  expect(await fact(panel, 'Change kept').count()).toBe(0);
  await editor.photograph('unsolved');
  await panel.getByRole('button', { name: 'Solve and count' }).click();
  await fact(panel, 'Change kept').waitFor();

  await panel.getByRole('button', { name: 'Merge', exact: true }).click();
  await editor.page.getByRole('tab', { name: /merged-2 ↔ experts/ }).waitFor();
  await editor.panel.getByRole('button', { name: 'Merge report' }).click();
  const { title } = written('merged-2', 'weightsmith-report.json').charts.findLast(
    ({ kind }) => kind === 'curve',
  );
  await eventually(() => coloursIn(card(title).locator('canvas'))).toBeGreaterThan(3);
});

test('an adapter is extracted, and opens on its own and applied to its base', async () => {
  await editor.command('Weightsmith: Extract LoRA Adapter');
  await editor.pick('flipped/model.safetensors');
  await editor.panel.getByRole('button', { name: 'Extract', exact: true }).click();
  const shown = await fact(editor.panel, 'Change kept').textContent();
  expect(parseFloat(shown)).toBeCloseTo(
    100 * written('flipped-lora', 'weightsmith-report.json').kept,
    0,
  );
  await editor.photograph('extraction');

  await editor.panel.getByRole('button', { name: 'Open the result' }).click();
  await editor.page.getByRole('tab', { name: /adapter_model/ }).waitFor();
  await editor.panel.getByRole('button', { name: 'Open applied to its base' }).waitFor();
  await editor.photograph('adapter');
  await editor.panel.getByRole('button', { name: 'Open applied to its base' }).click();
  await eventually(() => fact(editor.panel, 'Tensors').textContent()).toBe('72');
});

test('a mixture shows its experts, and is written as a dense model', async () => {
  await editor.command('Weightsmith: Show Experts of a Mixture');
  await editor.pick('mixture/model.safetensors');
  const { panel } = editor;
  await eventually(() => fact(panel, 'Experts per layer').textContent()).toBe('4');
  await editor.photograph('experts');
  await panel.getByRole('button', { name: 'Write dense model' }).click();
  await panel.getByText(/^Written in/).waitFor();
  await panel.getByText(/only a starting point/).waitFor();
  expect(written('mixture-dense', 'config.json').model_type).toBe('mistral');
});
