// A recipe's text as YAML, with the way from a path in it to a place in the text.
import { isAlias, isMap, isNode, isScalar, LineCounter, parseDocument, type Document } from 'yaml';
import { isRecord } from '../../checkpoint/files';
import type { TextRange } from '../../protocol/language';
import type { Dialect, Path } from './keys';
import type { Problem } from './problems';

export function valueAt(contents: unknown, path: Path): unknown {
  return path.reduce<unknown>(
    (value, key) =>
      (isRecord(value) || Array.isArray(value)) && Object.hasOwn(value, key)
        ? (value as Record<PropertyKey, unknown>)[key]
        : undefined,
    contents,
  );
}

export function dialectOf(contents: unknown): Dialect | undefined {
  if (!isRecord(contents)) return undefined;
  if ('weightsmith' in contents) return 'ours';
  // The other keys find a recipe whose merge_method is misspelt.
  return ['merge_method', 'base_model', 'slices', 'models'].some((key) => key in contents)
    ? 'mergekit'
    : undefined;
}

export class RecipeDocument {
  readonly yaml: Document;
  private readonly lines = new LineCounter();

  constructor(text: string) {
    this.yaml = parseDocument(text, {
      lineCounter: this.lines,
      prettyErrors: false,
      merge: true,
      logLevel: 'error',
      // The library compares every key with every other; `hazardIn` finds repeats.
      uniqueKeys: false,
    });
  }

  lineAt(offset: number): number {
    return this.lines.linePos(offset).line;
  }

  /** The key or the one-line value at this path, or else the nearest key or list item around it. */
  rangeOf({ path, part }: Pick<Problem, 'path' | 'part'>): TextRange {
    if (path.length === 0) return [0, 0];
    const parent: unknown = this.yaml.getIn(path.slice(0, -1), true);
    const pair = isMap(parent)
      ? parent.items.find(({ key }) => isScalar(key) && String(key.value) === path.at(-1))
      : undefined;
    const value: unknown = pair ? pair.value : this.yaml.getIn(path, true);
    const [start = 0, end = 0] = isNode(value) ? (value.range ?? []) : [];
    const isOneLine = end > start && this.lineAt(start) === this.lineAt(end - 1);
    const node = pair && (part === 'key' || !isOneLine || isAlias(value)) ? pair.key : value;
    if (!isNode(node) || !node.range) return this.rangeOf({ path: path.slice(0, -1), part: 'key' });
    const first = isMap(node) && !isOneLine ? node.items[0]?.key : node;
    return isNode(first) && first.range
      ? [first.range[0], first.range[1]]
      : [node.range[0], node.range[1]];
  }
}
