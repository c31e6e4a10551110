// Turns changes to selected layers into rules, and rules into words.
import { formatPercent } from '../../src/protocol/format';
import type { ParameterValue } from '../../src/protocol/methods';
import type { LayerOutcome, LayerSettings } from '../../src/protocol/quantize';
import type { LayerRule } from '../../src/protocol/recipe';

/** By the name of a rule's key. Null removes the key. */
export type RuleChange = Record<string, ParameterValue | null>;

export function changedRule(rule: LayerRule, change: RuleChange): LayerRule {
  const entries = Object.entries({ ...rule, ...change }).filter(([, value]) => value !== null);
  return { match: rule.match, ...Object.fromEntries(entries) };
}

/** By a layer's name, the place of its own rule, where it has one that no pattern could overrule. */
export function ownRules(rules: LayerRule[], layers: LayerOutcome[]): Map<string, number> {
  const known = new Set(layers.map(({ name }) => name));
  const first = rules.findLastIndex(({ match }) => !known.has(match)) + 1;
  return new Map(rules.slice(first).map(({ match }, offset) => [match, first + offset]));
}

/** Changes each layer's own rule, or adds one. Only a width takes a kept layer out of float. */
export function withLayersChanged(
  rules: LayerRule[],
  layers: LayerOutcome[],
  names: ReadonlySet<string>,
  change: RuleChange,
): LayerRule[] {
  const own = ownRules(rules, layers);
  const next = [...rules];
  for (const { name, settings } of layers) {
    if (!names.has(name) || !(settings || own.has(name) || 'bits' in change)) continue;
    const index = own.get(name) ?? next.length;
    next[index] = changedRule(next[index] ?? { match: name }, change);
  }
  return next.filter((rule) => !names.has(rule.match) || Object.keys(rule).length > 1);
}

export function describeSettings(settings: LayerSettings | null, usualMethod: string): string {
  if (!settings) return 'float';
  const { bits, granularity, group_size: groupSize, symmetric, clip, sparsity, method } = settings;
  return [
    `${bits}-bit`,
    granularity === 'group' ? `group ${groupSize}` : granularity,
    symmetric ? 'sym' : 'asym',
    clip !== 1 && (clip === 'mse' ? clip : `clip ${clip}`),
    sparsity && `${formatPercent(sparsity, 0)} zero`,
    method !== usualMethod && method,
  ]
    .filter(Boolean)
    .join(' · ');
}

export function describeRule(rule: LayerRule): string {
  if (rule.keep) return 'float';
  const {
    keep,
    bits,
    granularity,
    group_size: groupSize,
    symmetric,
    clip,
    sparsity,
    method,
  } = rule;
  const parts = [
    bits === undefined ? keep === false && 'quantized' : `${bits}-bit`,
    granularity,
    groupSize !== undefined && `groups of ${groupSize}`,
    symmetric !== undefined && (symmetric ? 'sym' : 'asym'),
    clip !== undefined && `clip ${clip}`,
    sparsity !== undefined && `${formatPercent(sparsity, 0)} zero`,
    method,
  ];
  return parts.filter(Boolean).join(' · ') || 'changes nothing yet';
}
