// From a plan's parameters and rules to the settings that are asked of each layer.
import { closest } from 'fastest-levenshtein';
import { edgeLayers, sparedLayers } from '../../methods/model/layers';
import type { Layer, Model } from '../../methods/model/types';
import { parameterError, resolveParameters } from '../../methods/parameters';
import { findQuantizeMethod, QUANTIZE_METHODS } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import type { ParameterValues } from '../../protocol/methods';
import type { LayerSettings } from '../../protocol/quantize';
import type { LayerRule, QuantizeStep } from '../../protocol/recipe';
import { fits } from '../wildcards';
import { LAYER_OPTIONS, type QuantizeParameters } from './options';

function parseClip(given: unknown): number | 'mse' {
  if (given === 'mse' || (Number(given) >= 0.01 && Number(given) <= 1))
    return given === 'mse' ? given : Number(given);
  throw parameterError(
    'clip',
    `"${String(given)}" is not allowed.`,
    'Give a number from 0.01 to 1, or mse.',
  );
}

/** Just the settings that are given, checked and typed. */
function settingsIn(values: Record<string, unknown>): Partial<LayerSettings> {
  const specs = LAYER_OPTIONS.filter(({ name }) => values[name] !== undefined);
  const given = Object.fromEntries(
    specs.map(({ name }) => [name, values[name]]),
  ) as ParameterValues;
  const settings: Partial<LayerSettings> = resolveParameters('a layer', specs, given);
  return 'clip' in settings ? { ...settings, clip: parseClip(settings.clip) } : settings;
}

/** A weight's own name matches it alone. A module's name also matches the layers inside it. */
export function matchLayers(layers: Layer[], pattern: string): Layer[] {
  const exact = layers.find(({ name }) => name === pattern);
  if (exact) return [exact];
  const [whole, around] = [pattern.split('*'), `${pattern}.*`.split('*')];
  return layers.filter(
    ({ name, module }) => fits(whole, name) || fits(whole, module) || fits(around, module),
  );
}

export function unmatchedError({ match }: Pick<LayerRule, 'match'>, layers: Layer[]): InputError {
  const nearest = closest(
    match,
    layers.map(({ module }) => module),
  );
  const advice =
    matchLayers(layers, `*${match}*`).length > 0
      ? `Did you mean "*${match}*"?`
      : `Did you mean "${nearest}"? A * matches anything.`;
  return new InputError(`Rule "${match}"`, 'It matches no layer.', advice);
}

export interface Asked {
  /** Null for a layer that is kept. */
  settings: Map<Layer, LayerSettings | null>;
  matches: Layer[][];
}

/** Whether a rule gives bits, and nothing else, to the one weight it names, as a fit's rules do. */
export function isLikeFit(rule: LayerRule, [first]: Layer[]): boolean {
  const given = Object.entries(rule).filter(([, value]) => value !== undefined);
  return first?.name === rule.match && given.every(([key]) => key === 'match' || key === 'bits');
}

/** From the weakest: general defaults, those of the layer's own method, the plan's parameters, its rules. */
export function applyRules(
  model: Model,
  step: QuantizeStep,
  { embedding_bits: tableBits, edge_bits: edgeBits, bits }: QuantizeParameters,
): Asked {
  const { layers } = model;
  const { sparsity, ...shared } = settingsIn({ ...step.parameters });
  // A method with a sparsity of its own prunes in its own way.
  const isTaken = [step, ...(step.layers ?? [])].some(
    ({ method }) =>
      method && findQuantizeMethod(method).parameters.some(({ name }) => name === 'sparsity'),
  );
  const spared = sparedLayers(layers, 'last');
  const forProducts = (layer: Layer): Partial<LayerSettings> =>
    sparsity && !isTaken && !spared.includes(layer) ? { ...shared, sparsity } : shared;
  // Rows are looked up one by one, so they take no part in what methods do for products.
  const forTables: Partial<LayerSettings> = {
    ...shared,
    method: 'rtn',
    bits: tableBits,
    ...(tableBits > 4 && shared.granularity === 'group' && { granularity: 'channel' }),
  };
  const given = new Map(
    layers.map((layer) => [
      layer,
      { method: step.method, ...(layer.kind === 'embedding' ? forTables : forProducts(layer)) },
    ]),
  );
  for (const layer of edgeBits === undefined ? [] : Object.values(edgeLayers(layers)))
    if (layer)
      Object.assign(given.get(layer) ?? {}, { bits: Math.max(edgeBits ?? 0, Number(bits)) });
  const kept = new Set(findQuantizeMethod(step.method).spares?.(model));
  const matches = (step.layers ?? []).map((rule) => {
    const own = {
      ...settingsIn({ ...rule }),
      ...(rule.method !== undefined && { method: findQuantizeMethod(rule.method).id }),
    };
    const matched = matchLayers(layers, rule.match);
    for (const layer of matched) {
      Object.assign(given.get(layer) ?? {}, own);
      // Giving a layer settings takes it out of an earlier rule's keeping.
      if (rule.keep) kept.add(layer);
      else if (rule.keep === false || Object.keys(own).length > 0) kept.delete(layer);
    }
    return matched;
  });
  const general = resolveParameters('a layer', LAYER_OPTIONS, {});
  const defaults = new Map(
    QUANTIZE_METHODS.map(({ id, defaults: own }) => [id, settingsIn({ ...general, ...own })]),
  );
  const settings = [...given].map(
    ([layer, own]) =>
      [
        layer,
        kept.has(layer) ? null : ({ ...defaults.get(own.method), ...own } as LayerSettings),
      ] as const,
  );
  return { settings: new Map(settings), matches };
}
