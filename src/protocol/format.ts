// How quantities read, the same in the terminal and in the editor.
import type { MergeCheck } from './merge';
import type { MethodInfo } from './methods';
import type { Progress } from './progress';

const MISSING = '–';

function scaled(value: number, units: string[]): string {
  let step = 0;
  while (value >= 999.5 && step < units.length - 1) {
    value /= 1000;
    step++;
  }
  return `${Number(value.toPrecision(3))}${units[step]}`;
}

export function formatBytes(bytes: number): string {
  return scaled(bytes, [' B', ' kB', ' MB', ' GB', ' TB']);
}

export function formatCount(count: number): string {
  return scaled(count, ['', ' K', ' M', ' B', ' T']);
}

export function formatInteger(value: number): string {
  return String(value).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function formatNumber(value: number | null | undefined, digits = 3): string {
  if (value === null || value === undefined) return MISSING;
  const size = Math.abs(value);
  if (!Number.isFinite(value) || (Number.isInteger(value) && size < 1e9)) return String(value);
  if (size < 1e-3 || size >= 1e6) return value.toExponential(digits - 1).replace(/\.?0+e/, 'e');
  return String(Number(value.toPrecision(digits)));
}

export function formatPercent(share: number | null | undefined, decimals = 1): string {
  if (share === null || share === undefined) return MISSING;
  const smallest = 10 ** -decimals;
  if (share > 0 && share * 100 < smallest / 2) return `<${smallest.toFixed(decimals)}%`;
  return `${(share * 100).toFixed(decimals)}%`;
}

export function formatShape(shape: readonly number[]): string {
  return shape.length === 0 ? 'scalar' : shape.join(' × ');
}

export function formatDuration(seconds: number): string {
  if (seconds < 10) return `${seconds.toFixed(seconds < 1 ? 2 : 1)} s`;
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return `${(seconds / 3600).toFixed(1)} h`;
}

export function formatProgress({ stage, fraction, secondsLeft, loss }: Progress): string {
  const state = `${stage}: ${Math.floor(fraction * 100)}%${loss === undefined ? '' : `, loss ${formatNumber(loss)}`}`;
  if (secondsLeft === undefined) return state;
  const left = secondsLeft < 10 ? `${Math.ceil(secondsLeft)} s` : formatDuration(secondsLeft);
  return `${state}, ${left} left`;
}

export function plural(count: number, noun: string, many = `${noun}s`): string {
  return `${formatInteger(count)} ${count === 1 ? noun : many}`;
}

/** The first few names and a count of the rest. */
export function formatList(names: readonly string[], shown = 6): string {
  const rest = names.length - shown;
  const head = names.slice(0, shown).join(', ');
  return rest > 0 ? `${head} and ${formatInteger(rest)} more` : head;
}

/** A method's parameters as they would be set, with one value where all experts have the same. */
export function formatSettings(
  { parameters: specs }: MethodInfo,
  values: MergeCheck['parameters'],
): string {
  const settings = specs.flatMap(({ name }) => {
    const list = [values[name] ?? []].flat();
    return list.length > 0 ? `${name}=${new Set(list).size > 1 ? list.join(',') : list[0]}` : [];
  });
  return settings.join(', ');
}
