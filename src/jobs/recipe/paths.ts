import { existsSync } from 'node:fs';

import { resolve } from 'node:path';
import { resolveReference, withHome } from '../../checkpoint/reference';
import { REWORK_METHODS } from '../../methods/registry';
import type { ParameterSpec, Settings } from '../../protocol/methods';
import type {
  LayerRule,
  MergeStep,
  Recipe,
  Step,
  TokenizerSettings,
  TokenSource,
} from '../../protocol/recipe';
import { reworkIn, type ReworkStep } from '../../protocol/recipe';
import { withSliceExperts } from '../merge/choice';

function inOneOrder({ match, ...settings }: LayerRule): LayerRule {
  return {
    match,
    ...Object.fromEntries(Object.entries(settings).sort(([a], [b]) => (a < b ? -1 : 1))),
  };
}

function resolveTokenizer(
  { source, tokens, pad_to_multiple_of }: TokenizerSettings,
  findModel: (model: string) => string,
): TokenizerSettings {
  const findSource = (from: TokenSource): TokenSource => {
    if (typeof from === 'string') return findModel(from);
    return from.kind === 'zero' ? from : { ...from, model: findModel(from.model) };
  };
  const entries = Object.entries(tokens ?? {}).map(
    ([token, entry]) => [token, { source: findSource(entry.source), force: entry.force }] as const,
  );
  return {
    source: source === 'union' || source === 'base' ? source : findModel(source),
    tokens: tokens && Object.fromEntries(entries),
    pad_to_multiple_of,
  };
}

/**
 * Makes every path absolute: under the first of `folders` that has it, or else under the first.
 * A model may also be in the Hugging Face cache.
 */
export function resolvePaths(recipe: Recipe, folders: string[]): Recipe {
  const find = (path: string): string => {
    const candidates = folders.map((folder) => resolve(folder, withHome(path)));
    return candidates.find(existsSync) ?? candidates[0];
  };
  const findIfGiven = (path?: string): string | undefined => path && find(path);
  const findModel = (model: string): string => resolveReference(model, folders);
  const withPaths = <Values extends Settings>(
    parameters?: Values,
    specs: ParameterSpec[] = [],
  ): Values | undefined => {
    const declared = specs.flatMap(({ name, path }) =>
      path ? [[name, path === 'model' ? findModel : find] as const] : [],
    );
    const found = [
      ...Object.entries({ graph: find, reuse: find, start_model: findModel }),
      ...declared,
    ].flatMap(([name, resolveOne]) => {
      const value = parameters?.[name];
      return typeof value === 'string' ? [[name, resolveOne(value)] as const] : [];
    });
    return parameters && { ...parameters, ...Object.fromEntries(found) };
  };

  const resolveMerge = ({
    method,
    base,
    experts,
    slices,
    parameters,
    tokenizer,
    chat_template,
  }: MergeStep): MergeStep =>
    withSliceExperts({
      method,
      base: base && findModel(base),
      experts: experts.map((expert) => ({
        model: findModel(expert.model),
        name: expert.name,
        fisher: findIfGiven(expert.fisher),
        data: findIfGiven(expert.data),
        test_data: findIfGiven(expert.test_data),
        parameters: expert.parameters,
      })),
      slices: slices?.map((slice) => ({
        sources: slice.sources.map((source) => ({
          model: findModel(source.model),
          layer_range: source.layer_range,
          parameters: source.parameters,
        })),
        base: slice.base && findModel(slice.base),
        parameters: slice.parameters,
      })),
      parameters: withPaths(parameters),
      tokenizer: tokenizer && resolveTokenizer(tokenizer, findModel),
      chat_template,
    });

  const resolveRework = ({
    model,
    student,
    method,
    data,
    test_data: testData,
    parameters,
    layers,
  }: ReworkStep): ReworkStep => ({
    model: model && findModel(model),
    student: student && findModel(student),
    method,
    data: findIfGiven(data),
    test_data: findIfGiven(testData),
    parameters: withPaths(parameters, REWORK_METHODS.find(({ id }) => id === method)?.parameters),
    layers: layers?.map(inOneOrder),
  });

  // Written out in one order, so that equal recipes are recorded as equal bytes.
  const steps = recipe.steps.map((step): Step => {
    const { merge, quantize, evaluate } = step;
    const rework = reworkIn(step);
    if (rework) return { [rework.kind]: resolveRework(rework.step) };
    if (merge) return { merge: resolveMerge(merge) };
    if (quantize) {
      const { model, method, data, test_data: testData, parameters, layers } = quantize;
      return {
        quantize: {
          model: model && findModel(model),
          method,
          data: findIfGiven(data),
          test_data: findIfGiven(testData),
          parameters: withPaths(parameters),
          layers: layers?.map(inOneOrder),
        },
      };
    }
    return {
      evaluate: evaluate && {
        data: find(evaluate.data),
        against: evaluate.against && findModel(evaluate.against),
        parameters: withPaths(evaluate.parameters),
      },
    };
  });
  return { weightsmith: recipe.weightsmith, seed: recipe.seed, steps };
}
