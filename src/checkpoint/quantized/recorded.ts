// The manifest of a file that says we wrote it. Anyone can say so, so every field is checked.
import { isRecord } from '../files';
import { MANIFEST_KEY, MANIFEST_VERSION, type ManifestEntry } from '../manifest';
import type { Checkpoint } from '../types';

function optional(value: unknown, isValid: (value: unknown) => boolean): boolean {
  return value === undefined || isValid(value);
}

const isName = (value: unknown): boolean => typeof value === 'string' && value !== '';
const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && Number(value) > 0;

const isList = (value: unknown, isItem: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.length > 0 && value.every(isItem);

function isEntry(entry: unknown): entry is ManifestEntry {
  return (
    isRecord(entry) &&
    isName(entry.name) &&
    optional(entry.codes, isName) &&
    optional(entry.bits, (bits) => isCount(bits) && Number(bits) <= 32) &&
    optional(entry.transposed, (flag) => typeof flag === 'boolean') &&
    optional(
      entry.batchNorm,
      (norm) =>
        isRecord(norm) &&
        isName(norm.scale) &&
        isName(norm.variance) &&
        Number.isFinite(norm.epsilon),
    ) &&
    optional(
      entry.packed,
      (packed) =>
        isRecord(packed) &&
        isList(packed.levels, Number.isFinite) &&
        isList(packed.shape, isCount) &&
        Number.isInteger(packed.axis),
    ) &&
    optional(
      entry.inputFactors,
      (factors) => isRecord(factors) && isName(factors.tensor) && isCount(factors.groups),
    )
  );
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** A manifest that cannot be used is a warning: the weights can be read without it. */
export function readManifest({ metadata, label }: Checkpoint): {
  entries: ManifestEntry[];
  warnings: string[];
} {
  const text = metadata.get(MANIFEST_KEY);
  if (text === undefined) return { entries: [], warnings: [] };
  const manifest = parsed(text);
  const { version, layers } = isRecord(manifest) ? manifest : ({} as Record<string, unknown>);
  if (version === MANIFEST_VERSION && Array.isArray(layers) && layers.every(isEntry))
    return { entries: layers, warnings: [] };
  const cause =
    typeof version === 'number' && version > MANIFEST_VERSION
      ? 'is from a newer Weightsmith'
      : 'is damaged';
  return {
    entries: [],
    warnings: [
      `The record of how ${label} was quantized ${cause}, so its weights may not line up with the original's.`,
    ],
  };
}
