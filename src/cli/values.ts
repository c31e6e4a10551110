// From the text of an option to its value.
import { InvalidArgumentError } from 'commander';
import { LAYER_OPTIONS } from '../jobs/quantize/options';
import type { Share } from '../jobs/writing';
import { resolveParameters } from '../methods/parameters';
import type { ParameterSpec, ParameterValues } from '../protocol/methods';
import type { LayerRule } from '../protocol/recipe';

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

export const partCount = wholeNumber(1, 100_000);

export function shareOf(text: string): Share {
  const [, own, all] = /^(\d+)\/(\d+)$/.exec(text) ?? [];
  if (own === undefined) throw new InvalidArgumentError('Write it as K/N, as in 3/8.');
  const count = partCount(all);
  return { index: wholeNumber(1, count)(own) - 1, count };
}

const SIZE_UNITS: Record<string, number> = { '': 1, K: 1e3, M: 1e6, G: 1e9, B: 1e9 };

/** As mergekit writes sizes, where B is a billion. */
export function byteCount(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([KMG]B?|B)?$/.exec(text.toUpperCase()) ?? [];
  const bytes = Math.round(Number(amount) * SIZE_UNITS[unit.charAt(0)]);
  if (bytes >= 1) return bytes;
  throw new InvalidArgumentError('Give a number of bytes, with K, M or B (a billion) after it.');
}

export function assignment(text: string, earlier: ParameterValues = {}): ParameterValues {
  const [, name, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Write it as name=value.');
  // Typed as YAML would, so that the recorded recipe reads like one written by hand.
  const isNumber = value.trim() !== '' && String(Number(value)) === value;
  return {
    ...earlier,
    [name.trim()]: isNumber ? Number(value) : value === 'true' || (value !== 'false' && value),
  };
}

export const QUANTIZE_RULE: ParameterSpec[] = [
  ...LAYER_OPTIONS,
  { name: 'method', help: '', type: 'text' },
  { name: 'keep', help: '', type: 'boolean' },
];

/** Names may hold colons, and settings never do. */
export function ruleOf(text: string, specs: ParameterSpec[]): LayerRule {
  const [, match, list] = /^(.+):([^:]+=[^:]+)$/s.exec(text) ?? [];
  if (match === undefined)
    throw new InvalidArgumentError('Write it as pattern:name=value,name=value.');
  const settings = list
    .split(',')
    .reduce<ParameterValues>((earlier, item) => assignment(item, earlier), {});
  const typed = resolveParameters('a layer', specs, settings);
  return {
    match,
    ...Object.fromEntries(
      Object.keys(settings).map((name) => [name, name === 'clip' ? settings.clip : typed[name]]),
    ),
  };
}

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
