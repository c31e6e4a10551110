// Writes test/fixtures/parity: the tiny families, and a sample of what mergekit makes of them.
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { CASES, FAMILIES } from './cases.mjs';
import { readModel, summarize } from './compare.mjs';
import { recipeText, runMergekit } from './workshop.mjs';

const FIXTURES = join(root, 'test', 'fixtures', 'parity');

export function writeFixtures() {
  const repeatable = CASES.filter(({ group }) => group !== 'random');
  // The families take turns, to keep the tests short.
  const names = [...new Set(repeatable.map(({ name }) => name))];
  const chosen = repeatable.filter(
    ({ name, family }) => family === FAMILIES[names.indexOf(name) % FAMILIES.length],
  );
  const folder = runMergekit('tiny', chosen);
  rmSync(FIXTURES, { recursive: true, force: true });
  for (const family of FAMILIES)
    cpSync(join(folder, family), join(FIXTURES, family), { recursive: true });

  const structures = [];
  const cases = chosen.map((one) => {
    const { structure, sample } = summarize(readModel(join(folder, 'mergekit', one.id)));
    const text = JSON.stringify(structure);
    if (!structures.includes(text)) structures.push(text);
    return JSON.stringify({
      id: one.id,
      recipe: recipeText(one),
      structure: structures.indexOf(text),
      sample: Buffer.from(Float32Array.from(sample.flat()).buffer).toString('base64'),
    });
  });
  writeFileSync(
    join(FIXTURES, 'expected.json'),
    `{"structures":[\n${structures.join(',\n')}\n],"cases":[\n${cases.join(',\n')}\n]}\n`,
  );
  console.log(`Wrote ${cases.length} cases to ${FIXTURES}.`);
}
