// Checks the values a user gave against a method's declared parameters.
import { closest } from 'fastest-levenshtein';
import { InputError } from '../protocol/errors';
import { plural } from '../protocol/format';
import type { ParameterSpec, ParameterValue, ParameterValues } from '../protocol/methods';

/** With defaults filled in, and a list of one value per expert for parameters that may differ. */
export type ResolvedParameters = Record<string, ParameterValue | ParameterValue[]>;

export function parameterError(name: string, problem: string, advice: string): InputError {
  return new InputError(`Parameter "${name}"`, problem, advice);
}

/** What a parameter accepts, as it would follow "Give". */
export function describeDomain({ type, choices, min, above, max }: ParameterSpec): string {
  if (choices) return `one of ${choices.join(', ')}`;
  if (type === 'boolean' || type === 'text') return type === 'text' ? 'text' : 'true or false';
  const bounds = [
    above !== undefined && `above ${above}`,
    min !== undefined && `at least ${min}`,
    max !== undefined && `at most ${max}`,
  ].filter(Boolean);
  return [type === 'integer' ? 'a whole number' : 'a number', bounds.join(' and ')]
    .filter(Boolean)
    .join(', ');
}

/** Text is converted, because the command line has nothing else. */
export function resolveValue(spec: ParameterSpec, given: ParameterValue): ParameterValue {
  const text = String(given).trim();
  if (spec.type === 'text') {
    if (!spec.choices || spec.choices.includes(text)) return text;
  } else if (spec.type === 'boolean') {
    if (/^(true|false|yes|no|1|0)$/i.test(text)) return /^(true|yes|1)$/i.test(text);
  } else {
    const { min = -Infinity, above = -Infinity, max = Infinity } = spec;
    const value = text === '' ? NaN : Number(text);
    const representable =
      spec.type === 'integer' ? Number.isInteger(value) : Number.isFinite(Math.fround(value));
    if (representable && value >= min && value > above && value <= max) return value;
  }
  throw parameterError(spec.name, `"${text}" is not allowed.`, `Give ${describeDomain(spec)}.`);
}

function rejectUnknown(values: ParameterValues, specs: ParameterSpec[], owner: string): void {
  const names = specs.map(({ name }) => name);
  const unknown = Object.keys(values).find((name) => !names.includes(name));
  if (unknown === undefined) return;
  const advice =
    names.length > 0
      ? `Did you mean "${closest(unknown, names)}"? It takes ${names.join(', ')}.`
      : 'Remove it.';
  throw parameterError(unknown, `There is no such parameter for ${owner}.`, advice);
}

/** A shared value is one for all experts, or a comma-separated list of one each. */
function perExpertValues(
  spec: ParameterSpec,
  shared: ParameterValue,
  own: ParameterValues[],
): ParameterValue[] {
  const list = String(shared).split(',');
  if (list.length !== 1 && list.length !== own.length) {
    const problem = `"${shared}" is ${plural(list.length, 'value')} for ${plural(own.length, 'expert')}.`;
    throw parameterError(
      spec.name,
      problem,
      'Give one value, or one per expert, with a point for decimals.',
    );
  }
  return own.map((values, expert) =>
    resolveValue(spec, values[spec.name] ?? list[expert] ?? list[0]),
  );
}

export function resolveParameters(
  methodId: string,
  specs: ParameterSpec[],
  shared: ParameterValues,
  perExpert: ParameterValues[] = [],
): ResolvedParameters {
  rejectUnknown(shared, specs, methodId);
  const expertSpecs = specs.filter((spec) => spec.perExpert);
  for (const values of perExpert) rejectUnknown(values, expertSpecs, `one expert of ${methodId}`);
  const resolved: ResolvedParameters = {};
  for (const spec of specs) {
    const value = shared[spec.name] ?? spec.default;
    if (value === undefined) continue;
    resolved[spec.name] = spec.perExpert
      ? perExpertValues(spec, value, perExpert)
      : resolveValue(spec, value);
  }
  return resolved;
}
