import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import type { ParameterValues } from '../../protocol/methods';
import type { LayerRule, Recipe, Step } from '../../protocol/recipe';

function inOneOrder({ match, ...settings }: LayerRule): LayerRule {
  return {
    match,
    ...Object.fromEntries(Object.entries(settings).sort(([a], [b]) => (a < b ? -1 : 1))),
  };
}

/** Makes every path absolute: under the first of `folders` that has it, or else under the first. */
export function resolvePaths(recipe: Recipe, folders: string[]): Recipe {
  const find = (path: string): string => {
    const candidates = folders.map((folder) =>
      resolve(folder, path.replace(/^~(?=$|[\\/])/, homedir())),
    );
    return candidates.find(existsSync) ?? candidates[0];
  };
  const findIfGiven = (path?: string): string | undefined => path && find(path);
  const withGraph = (parameters?: ParameterValues): ParameterValues | undefined =>
    typeof parameters?.graph === 'string'
      ? { ...parameters, graph: find(parameters.graph) }
      : parameters;

  // Written out in one order, so that equal recipes are recorded as equal bytes.
  const steps = recipe.steps.map(({ merge, quantize, evaluate }): Step => {
    if (merge) {
      const experts = merge.experts.map(
        ({ model, name, fisher, data, test_data: testData, parameters }) => ({
          model: find(model),
          name,
          fisher: findIfGiven(fisher),
          data: findIfGiven(data),
          test_data: findIfGiven(testData),
          parameters,
        }),
      );
      return {
        merge: {
          method: merge.method,
          base: findIfGiven(merge.base),
          experts,
          parameters: withGraph(merge.parameters),
        },
      };
    }
    if (quantize) {
      const { model, method, data, test_data: testData, parameters, layers } = quantize;
      return {
        quantize: {
          model: findIfGiven(model),
          method,
          data: findIfGiven(data),
          test_data: findIfGiven(testData),
          parameters: withGraph(parameters),
          layers: layers?.map(inOneOrder),
        },
      };
    }
    return {
      evaluate: evaluate && {
        data: find(evaluate.data),
        against: findIfGiven(evaluate.against),
        parameters: withGraph(evaluate.parameters),
      },
    };
  });
  return { weightsmith: recipe.weightsmith, seed: recipe.seed, steps };
}
