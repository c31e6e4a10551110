import { join } from 'node:path';
import fc from 'fast-check';
import { expect } from 'vitest';
import { parse, stringify } from 'yaml';
import { editPlan } from '../../src/jobs/recipe/edit';
import { reviewRecipe } from '../../src/jobs/recipe/language/review';
import { completeRecipe, hoverInRecipe } from '../../src/jobs/recipe/language/suggest';
import { fits } from '../../src/jobs/wildcards';
import { family, runFile } from '../recipes/support';
import { writeFile } from '../support/scratch';
import {
  fuzz,
  fuzzRefusals,
  oneOf,
  property,
  survives,
  textDamage,
  valueDamage,
} from './mutations';

const RECIPES = [
  `merge_method: ties
base_model: base
models:
  - model: a
    parameters: &own { density: [1, 0.5], weight: [{ filter: mlp, value: 0.3 }, { value: 1 }] }
  - { model: { model: { path: b } }, parameters: *own }
parameters: { normalize: true, shard_size: 100 }
dtype: bfloat16
`,
  `merge_method: slerp
base_model: a
slices:
  - sources: [{ model: a, layer_range: [0, 2] }, { model: b, layer_range: [1, 3] }]
    parameters: { t: [0, 1] }
chat_template: chatml
`,
  `weightsmith: 1
seed: 3
steps:
  - merge: { method: dare_ties, base: base, experts: [a, { model: b, name: other }], parameters: { density: 0.5 } }
  - quantize:
      method: rtn
      parameters: { bits: 8, granularity: channel }
      layers: [{ match: '*.mlp.*', bits: 4, group_size: 2, clip: mse }]
`,
];
const file = join(family(), 'recipe.yml');

async function use(text, offset) {
  await reviewRecipe(text, file, true);
  await completeRecipe(text, file, offset % (text.length + 1));
  hoverInRecipe(text, offset % (text.length + 1));
  await survives(() => editPlan(text, file, { parameters: { bits: 4 } }));
  await runFile(writeFile(file, text)).catch((error) => {
    // The helper reads one weight file, which a sharded output lacks.
    if (error.code !== 'ENOENT') throw error;
  });
}

fuzzRefusals(
  'recipe: text',
  fc.tuple(oneOf(RECIPES, textDamage), fc.nat()),
  ([[text, damage], offset]) => use(damage(text).toString(), offset),
);

fuzz(
  'recipe: values',
  fc.tuple(oneOf(RECIPES, valueDamage), fc.nat()),
  ([[text, damage], offset]) => use(stringify(damage(parse(text))), offset),
);

const word = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 7 });
property(
  'wildcards match as a regular expression does',
  fc.tuple(word('a', 'b', '*'), word('a', 'b')),
  ([pattern, text]) =>
    expect(fits(pattern.split('*'), text)).toBe(
      new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(text),
    ),
);
