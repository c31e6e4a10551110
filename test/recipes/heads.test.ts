// Models that tie their output layer to their embedding, merged with models that do not.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeFile } from '../support/scratch';
import { family, run } from './support';

const AVERAGE = 'merge_method: linear\nmodels: [{ model: a }, { model: b }]\n';

test.each([
  ['a', (150 + 270) / 2],
  ['b', (170 + 250) / 2],
])('the tied model %s lends its embedding to the merged head', async (tied, head) => {
  const { outer, config } = await run(AVERAGE, family({ [tied]: { head: false } }));
  expect([outer, config.tie_word_embeddings]).toEqual([[200, 210, head], false]);
});

test('without untie, the output stays tied and the report warns', async () => {
  const { outer, report } = await run(
    `${AVERAGE}parameters: { untie: false }`,
    family({ a: { head: false } }),
  );
  expect([outer, report.experts[1].head]).toEqual([[200, 210, undefined], ['lm_head.weight']]);
  expect(report.warnings.join()).toMatch(/Set untie=true/);
});

test('a language model with no head is tied even if its config does not say so', async () => {
  const folder = family({ b: { head: false } });
  writeFile(join(folder, 'b', 'config.json'), '{"architectures": ["Gemma2ForCausalLM"]}');
  expect((await run(AVERAGE, folder)).outer[2]).toBe((170 + 250) / 2);
});
