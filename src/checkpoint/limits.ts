// What a file may ask of us, far above what real ones do. docs/limits.md lists these.
import { InputError } from '../protocol/errors';
import { formatBytes, formatInteger } from '../protocol/format';

interface Limit {
  most: number;
  /** What is counted, as it would follow "more than 100". Without it, bytes. */
  of?: string;
  advice?: string;
}

const USE_A_PART = 'Use a part of it: a few thousand examples are enough.';

export const LIMITS = {
  tensors: { most: 1_000_000, of: 'tensors' },
  shards: { most: 10_000, of: 'shards' },
  nameLength: { most: 4096, of: "characters in a tensor's name" },
  axes: { most: 64, of: 'axes in a tensor' },
  depth: { most: 100, of: 'levels of nesting' },
  settingsBytes: { most: 100_000_000 },
  jsonContainers: { most: 3_500_000, of: 'JSON lists and objects' },
  jsonValues: { most: 12_000_000, of: 'JSON values' },
  graphParts: { most: 1_000_000, of: 'nodes, attributes and other parts' },
  graphValues: { most: 10_000_000, of: 'names and numbers outside its tensors' },
  graphBytes: { most: 256_000_000, of: 'bytes outside its tensors' },
  recipeBytes: { most: 4_000_000 },
  recipeItems: { most: 100_000, of: 'lines and items' },
  recipeAliases: { most: 1000, of: 'YAML aliases' },
  textBytes: { most: 256_000_000, advice: USE_A_PART },
  lines: { most: 4_000_000, of: 'lines', advice: USE_A_PART },
  cells: { most: 20_000_000, of: 'cells', advice: USE_A_PART },
  columns: { most: 10_000, of: 'columns' },
  packedBytes: {
    most: 2 ** 31 - 1,
    advice: 'Save the arrays as .safetensors, or use fewer examples.',
  },
  arrays: { most: 10_000, of: 'arrays' },
  imageBytes: { most: 256_000_000, advice: 'Scale it down, or remove it.' },
  pixels: { most: 100_000_000, of: 'pixels', advice: 'Scale it down, or remove it.' },
  scans: { most: 1000, of: 'JPEG scans', advice: 'Save it again, or remove it.' },
  imageSide: {
    most: 4096,
    of: "pixels along a side of the model's input",
    advice: 'Correct its size.',
  },
} satisfies Record<string, Limit>;

export function limitError(path: string, { most, of, advice }: Limit): InputError {
  return new InputError(
    path,
    `It has more than ${of ? `${formatInteger(most)} ${of}` : formatBytes(most)}, which is the most that Weightsmith reads.`,
    advice ?? 'Check that this is the right file, and that it is not damaged.',
  );
}

export function checkLimit(path: string, amount: number, limit: Limit): void {
  if (amount > limit.most) throw limitError(path, limit);
}

const ALWAYS_UNPACKED = 256_000_000;
const MOST_EXPANSION = 100;

/** What a compressed file of this size may unpack to. */
export function expansionLimit(packed: number): Limit {
  const most = Math.min(
    LIMITS.packedBytes.most,
    Math.max(ALWAYS_UNPACKED, MOST_EXPANSION * packed),
  );
  return {
    most,
    of: 'bytes when unpacked',
    advice: 'Save it uncompressed, or use fewer examples.',
  };
}

/** Stops at the limit, so that a file far beyond it is refused as soon as one just beyond it. */
export function checkOccurrences(path: string, text: string, part: string, limit: Limit): void {
  let count = 0;
  for (let at = text.indexOf(part); at >= 0; at = text.indexOf(part, at + 1))
    checkLimit(path, ++count, limit);
}

export function checkTensorLimits(path: string, name: string, axes: number): void {
  checkLimit(path, name.length, LIMITS.nameLength);
  checkLimit(path, axes, LIMITS.axes);
}
