import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import type { Recipe } from '../../protocol/recipe';

/** Makes every path absolute: under the first of `folders` that has it, or else under the first. */
export function resolvePaths(recipe: Recipe, folders: string[]): Recipe {
  const find = (path: string): string => {
    const candidates = folders.map((folder) =>
      resolve(folder, path.replace(/^~(?=$|[\\/])/, homedir())),
    );
    return candidates.find(existsSync) ?? candidates[0];
  };
  const steps = recipe.steps.map(({ merge: { method, base, experts, parameters } }) => ({
    // Written out in one order, so that equal recipes are recorded as equal bytes.
    merge: {
      method,
      base: base && find(base),
      experts: experts.map(
        ({ model, name, fisher, data, test_data: testData, parameters: own }) => ({
          model: find(model),
          name,
          fisher: fisher && find(fisher),
          data: data && find(data),
          test_data: testData && find(testData),
          parameters: own,
        }),
      ),
      parameters:
        typeof parameters?.graph === 'string'
          ? { ...parameters, graph: find(parameters.graph) }
          : parameters,
    },
  }));
  return { weightsmith: recipe.weightsmith, seed: recipe.seed, steps };
}
