// Each quantization method, run from the plan editor to its chart.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, test } from 'vitest';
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

let editor;
beforeAll(async () => void (editor = await openWorkbench(writePlans)));
afterAll(() => editor?.close());
afterEach((context) => editor.finishTest(context));

const button = (name) => editor.panel.getByRole('button', { name, exact: true });

async function openPlan(method) {
  // A file that is clicked before the extension has registered opens as text.
  await editor.command('Weightsmith: Quantize Checkpoint');
  await editor.page.keyboard.press('Escape');
  await editor.page.getByRole('treeitem', { name: `${method}.quantize.yaml` }).click();
  await eventually(() => fact(editor.panel, 'Size').textContent()).toMatch(/ → /);
}

test.each([
  ['wes', /^Overlap of channel ranges/],
  ['spiq', /bits/i],
  ['gptq', /output error/i],
  ['taptq', /tail/i],
])('%s runs and shows its chart', async (method, chart) => {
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
