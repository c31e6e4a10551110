// Checks that transformers loads our compressed-tensors folders, and finds in them what we wrote.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { repeated } from '../measure.mjs';
import { bytesOf, quantize, withScratch } from './rows.mjs';
import { prepare, pythonJson, taskFile } from './tasks.mjs';

const MOST_DIFFERENCE = 1e-3;
const RESULTS = taskFile('loading.json');

const FLOAT_TABLES = ['--keep', '*embed*'];
const INT4 = { bits: 4, granularity: 'group', group_size: 128, symmetric: true };
const MIXED = ['*attention*:bits=3', '*lin1*:bits=6,granularity=channel', '*lin2*:bits=5'];

/** The task, the title, the settings and more flags. */
const CASES = [
  ['distilbert', 'int8 per channel', { bits: 8, granularity: 'channel' }, FLOAT_TABLES],
  ['distilbert', 'int4 in groups', INT4, FLOAT_TABLES],
  ['distilbert', 'int4, asymmetric', { ...INT4, symmetric: false }, FLOAT_TABLES],
  [
    'distilbert',
    '3, 4, 5 and 6 bits by layer',
    INT4,
    [...FLOAT_TABLES, ...MIXED.flatMap((rule) => ['--layer', rule])],
  ],
  [
    'small_vit',
    'int4, with 8-bit queries',
    { ...INT4, group_size: 32 },
    [...FLOAT_TABLES, '--layer', '*query*:bits=8'],
  ],
];

export const LOADING_TASKS = [...new Set(CASES.map(([task]) => task))];

export const cachedLoading = () =>
  existsSync(RESULTS) ? JSON.parse(readFileSync(RESULTS, 'utf8')) : undefined;

function measureCase([task, title, settings, flags]) {
  return withScratch(task, (folder) => {
    const models = ['compressed_tensors', 'float'].map(
      (format) =>
        quantize(task, { method: 'rtn', settings: { ...settings, format }, flags }, folder).model,
    );
    const examples = taskFile(task, 'spot-check.npz');
    const result = pythonJson('loading.py', examples, prepare(task).model, ...models);
    console.log(`loading, ${task}, ${title}: logits within ${result.difference}`);
    if (!(result.difference <= MOST_DIFFERENCE))
      throw new Error(`transformers reads other weights than were written for "${title}".`);
    return { task, title, bytes: bytesOf(models[0]), ...result };
  });
}

export async function measureLoading(fresh) {
  if (cachedLoading() && !fresh) return;
  const results = await repeated(CASES.length, (index) => measureCase(CASES[index]));
  writeFileSync(RESULTS, JSON.stringify(results));
}
