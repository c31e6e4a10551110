// Reads a model's structure, layers by kinds of module, from its tensor names.
import type { Tensor } from '../checkpoint/types';

export interface ModulePlace {
  /** The name up to the layer's number; absent outside the repeated layers. */
  layer?: string;
  /** The module within the layer, or the whole module outside the layers. */
  kind: string;
}

const NUMBERED = /^(.*?(?:^|\.|layer|block|stage)\d+)\.(.+)$/;
const PARAMETER = /\.(weight|bias|gamma|beta|running_mean|running_var|num_batches_tracked)(_\w+)?$/;

export function placeOf({ modulePath }: Pick<Tensor, 'modulePath'>): ModulePlace {
  const [, layer, inside] = NUMBERED.exec(modulePath) ?? [];
  const kind = (inside ?? modulePath).replace(PARAMETER, '').replace(/(^|\.)\d+(?=\.|$)/g, '$1*');
  return { layer, kind };
}

/** Drops the leading modules that all names share, but keeps at least `keep` of each. */
export function withoutCommonPrefix(names: string[], keep: number): string[] {
  const parts = names.map((name) => name.split('.'));
  let shared = 0;
  while (
    parts.length > 0 &&
    parts.every((name) => name.length - shared > keep && name[shared] === parts[0][shared])
  )
    shared++;
  return parts.map((name) => name.slice(shared).join('.'));
}

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
