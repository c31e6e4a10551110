// What mergekit made of the parity benchmark's recipes, on a tiny Llama and GPT-2.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { readModel, summarize, toleranceOf } from '../../bench/parity/compare.mjs';
import { readRecipe } from '../../src/jobs/recipe/read';
import { runRecipe } from '../../src/jobs/run';
import { context } from '../support/engine';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';

const { structures, cases } = readJson(fixture('parity', 'expected.json'));

test.each(cases)('$id', async ({ id, recipe: text, structure, sample }) => {
  const [folder, [family]] = [scratch(), id.split('-')];
  cpSync(fixture('parity', family), join(folder, family), { recursive: true });
  const recipe = readRecipe(writeFile(join(folder, 'recipe.yaml'), text));
  await runRecipe({ recipe, out: join(folder, 'out'), force: false }, context);

  const model = readModel(join(folder, 'out'));
  const ours = summarize(model);
  expect(ours.structure).toEqual(structures[structure]);
  const expected = [...new Float32Array(new Uint8Array(Buffer.from(sample, 'base64')).buffer)];
  expect(ours.sample.flat()).toHaveLength(expected.length);
  for (const [index, name] of [...model.tensors.keys()].sort().entries()) {
    const tolerance = toleranceOf(parse(text), model.tensors.get(name).values);
    for (const value of ours.sample[index]) {
      const theirs = expected.shift();
      expect(Math.abs(value - theirs), name).toBeLessThanOrEqual(tolerance(theirs));
    }
  }
});
