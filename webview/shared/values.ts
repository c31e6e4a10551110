// Between what forms show and what recipes hold.
import type { ParameterSpec, ParameterValue, ParameterValues } from '../../src/protocol/methods';

/** Null for empty text, which asks for the default. Text that reads as a number becomes one. */
export function typedValue(value: ParameterValue): ParameterValue | null {
  if (typeof value !== 'string') return value;
  if (value.trim() === '') return null;
  return String(Number(value)) === value ? Number(value) : value;
}

export function withValue(
  values: ParameterValues = {},
  name: string,
  value: ParameterValue,
): ParameterValues {
  const others = Object.fromEntries(Object.entries(values).filter(([key]) => key !== name));
  const typed = typedValue(value);
  return typed === null ? others : { ...others, [name]: typed };
}

/** What tells one model's path from another's, until the worker has named it. */
export function shortName(path: string): string {
  const [file, folder] = path.split(/[\\/]/).reverse();
  const cached = /models--(?:[^\\/]+?--)?([^\\/]+)[\\/]snapshots/.exec(path)?.[1];
  return /^model\.(safetensors|onnx)/.test(file) ? (cached ?? folder) : file;
}

/** Only its ending bears on a preview, so typing an output's name asks for nothing. */
export function endingOf(out: string): string | undefined {
  const ending = /\.(onnx|safetensors)$/i.exec(out.trim())?.[0];
  return ending && `output${ending}`;
}

/** The others go under "More options". */
export function isUpFront({ slider, prominent }: ParameterSpec): boolean {
  return Boolean(slider ?? prominent);
}
