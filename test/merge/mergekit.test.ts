import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readRecipe } from '../../src/jobs/recipe/read';
import { merge } from '../support/engine';
import { expectValues } from '../support/numbers';
import { readSafetensors } from '../support/safetensors';
import { fixture } from '../support/scratch';

const results = readSafetensors(fixture('mergekit', 'results.safetensors')).tensors;
const cases = readdirSync(fixture('mergekit')).flatMap(
  (file) => /^(.*)\.yaml$/.exec(file)?.[1] ?? [],
);

test.each(cases)("the mergekit recipe %s gives mergekit's result", async (name) => {
  const { tensors } = await merge(readRecipe(fixture('mergekit', `${name}.yaml`)).steps[0].merge);
  expect(Object.keys(tensors)).toHaveLength(3);
  for (const tensor in tensors)
    expectValues(tensors[tensor].values, results[`${name}/${tensor}`].values, 1e-6);
});
