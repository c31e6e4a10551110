// The `quantization_config` of compressed-tensors. It may come from anyone, so nothing is assumed.
import { isRecord } from '../files';
import { QUANTIZATION_CONFIG_KEY } from '../manifest';
import type { Checkpoint } from '../types';

export interface WeightScheme {
  targets: string[];
  bits: number;
  symmetric: boolean;
  /** Rows and columns that share a scale, where the config states them. */
  block?: [number, number];
}

type Settings = Record<string, unknown>;

/** A single file's own header comes first: the config beside it may be another model's. */
export function quantizationConfig({
  config,
  metadata,
}: Pick<Checkpoint, 'config' | 'metadata'>): Settings | undefined {
  let found = config?.quantization_config;
  const text = metadata.get(QUANTIZATION_CONFIG_KEY);
  try {
    if (text !== undefined) found = JSON.parse(text);
  } catch {
    return undefined;
  }
  return isRecord(found) ? found : undefined;
}

function groupsOf({ config_groups: groups }: Settings): Settings[] {
  return isRecord(groups) ? Object.values(groups).filter(isRecord) : [];
}

export function quantizesActivations(config: Settings): boolean {
  return (
    isRecord(config.kv_cache_scheme) ||
    groupsOf(config).some((group) => group.input_activations ?? group.output_activations)
  );
}

function isSize(value: unknown): value is number {
  return typeof value === 'number' && Number.isSafeInteger(value) && value > 0;
}

export function weightSchemes(config: Settings): WeightScheme[] {
  return groupsOf(config).flatMap(({ targets, weights }): WeightScheme[] => {
    if (!isRecord(weights)) return [];
    const { num_bits: bits = 8, group_size: size, block_structure: structure } = weights;
    if (!isSize(bits) || bits > 8) return [];
    const [rows, columns] = Array.isArray(structure) ? (structure as unknown[]) : [1, size];
    return [
      {
        targets: [targets].flat().filter((target) => typeof target === 'string'),
        bits,
        symmetric: weights.symmetric !== false,
        block: isSize(rows) && isSize(columns) ? [rows, columns] : undefined,
      },
    ];
  });
}

/** A pattern from a file is never run. Text around `.*`, the usual kind, is matched as text. */
function matchesPattern(pattern: string, module: string): boolean {
  const pieces = pattern
    .replace(/^\^/, '')
    .split('.*')
    .map((piece) => piece.replaceAll('\\', '').replace(/\$$/, '\n'));
  let at = 0;
  return pieces.every((piece, index) => {
    const found = `${module}\n`.indexOf(piece, at);
    at = found + piece.length;
    return index === 0 ? found === 0 : found >= 0;
  });
}

/** The scheme that names the module most exactly. A file does not record its modules' classes. */
export function schemeFor(module: string, schemes: WeightScheme[]): WeightScheme | undefined {
  const likelyClass = /(embeddings?|embed_\w+|wte|wpe|shared)$/.test(module)
    ? 'Embedding'
    : 'Linear';
  const targeting = (test: (target: string) => boolean): WeightScheme | undefined =>
    schemes.find(({ targets }) => targets.some(test));
  return (
    targeting((target) => target === module) ??
    targeting((target) => target.startsWith('re:') && matchesPattern(target.slice(3), module)) ??
    targeting((target) => target === likelyClass) ??
    schemes[0]
  );
}
