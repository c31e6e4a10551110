// From a plan's parameters and rules to the settings that are asked of each layer.
import { closest } from 'fastest-levenshtein';
import { parameterError, resolveParameters } from '../../methods/parameters';
import type { Layer } from '../../methods/quantize/model/types';
import { findQuantizeMethod } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import type { ParameterValues } from '../../protocol/methods';
import type { LayerSettings } from '../../protocol/quantize';
import type { LayerRule } from '../../protocol/recipe';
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

/** Piece by piece, since a regular expression with many stars can take for ever. */
function fits(pieces: string[], text: string): boolean {
  if (pieces.length === 1) return text === pieces[0];
  let at = pieces[0].length;
  for (const piece of pieces.slice(1, -1)) {
    const found = text.indexOf(piece, at);
    if (found < 0) return false;
    at = found + piece.length;
  }
  const last = pieces[pieces.length - 1];
  return text.startsWith(pieces[0]) && text.endsWith(last) && text.length - last.length >= at;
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

export function unmatchedError({ match }: LayerRule, layers: Layer[]): InputError {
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

export function applyRules(
  layers: Layer[],
  method: string,
  parameters: QuantizeParameters,
  rules: LayerRule[],
): Asked {
  const shared = { ...settingsIn(parameters), method } as LayerSettings;
  // Rows are looked up one by one, so they take no part in what methods do for products.
  const forTables: LayerSettings = {
    ...shared,
    method: 'rtn',
    bits: parameters.embedding_bits,
    granularity:
      parameters.embedding_bits > 4 && shared.granularity === 'group'
        ? 'channel'
        : shared.granularity,
  };
  const settings = new Map(
    layers.map((layer) => [layer, { ...(layer.kind === 'embedding' ? forTables : shared) }]),
  );
  const kept = new Set<Layer>();
  const matches = rules.map((rule) => {
    const own = {
      ...settingsIn({ ...rule }),
      ...(rule.method !== undefined && { method: findQuantizeMethod(rule.method).id }),
    };
    const matched = matchLayers(layers, rule.match);
    for (const layer of matched) {
      Object.assign(settings.get(layer) ?? {}, own);
      // Giving a layer settings takes it out of an earlier rule's keeping.
      if (rule.keep) kept.add(layer);
      else if (rule.keep === false || Object.keys(own).length > 0) kept.delete(layer);
    }
    return matched;
  });
  return {
    settings: new Map([...settings].map(([layer, own]) => [layer, kept.has(layer) ? null : own])),
    matches,
  };
}
