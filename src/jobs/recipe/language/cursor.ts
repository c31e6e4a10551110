// Where in a recipe's structure a place in its text is, even while that text is half written.
import { isMap, isNode, isScalar, isSeq } from 'yaml';
import type { TextRange } from '../../../protocol/language';
import { dialectOf, RecipeDocument } from '../document';
import { hazardIn, oversizeOf } from '../hazards';
import type { Path } from '../keys';
import type { Source } from './vocabulary';

export interface Cursor extends Source {
  path: Path;
  part: 'key' | 'value';
  range: TextRange;
}

type Found = Pick<Cursor, 'path' | 'part' | 'range'>;

function scalarAt(node: unknown, offset: number, path: Path, part: Cursor['part']): Found[] {
  if (isSeq(node))
    return node.items.flatMap((item, index) => scalarAt(item, offset, [...path, index], 'value'));
  if (isMap(node))
    return node.items.flatMap(({ key, value }) => {
      const inner = [...path, String(isScalar(key) ? key.value : key)];
      return [...scalarAt(key, offset, inner, 'key'), ...scalarAt(value, offset, inner, 'value')];
    });
  const [start, end] = (isNode(node) && node.range) || [0, -1];
  return start <= offset && offset <= end && start < end
    ? [{ path, part, range: [start, end] }]
    : [];
}

/** The key or value that touches `offset`. */
export function cursorAt(text: string, offset: number): Cursor | undefined {
  if (oversizeOf(text)) return undefined;
  const { yaml } = new RecipeDocument(text);
  if (hazardIn(yaml)?.isEndless) return undefined;
  const [found] = scalarAt(yaml.contents, offset, [], 'value');
  if (!found) return undefined;
  try {
    const contents: unknown = yaml.toJS();
    return { ...found, contents, dialect: dialectOf(contents) ?? 'mergekit' };
  } catch {
    // An alias without its anchor, which the diagnostics point out.
    return undefined;
  }
}

const STAND_IN = 'standIn';
const WORD = /[^\s,:[\]{}#"']*/;

/** The word being typed. A stand-in for it makes the text parse as it will once the word is complete. */
export function typingAt(
  text: string,
  offset: number,
): (Cursor & { hasColon: boolean }) | undefined {
  const before = text.slice(text.lastIndexOf('\n', offset - 1) + 1, offset);
  if (/(^|\s)#/.test(before)) return undefined;
  const start = offset - (new RegExp(`${WORD.source}$`).exec(before.slice(-400))?.[0].length ?? 0);
  const end = offset + (WORD.exec(text.slice(offset))?.[0].length ?? 0);
  const lead = before.slice(0, before.length - (offset - start));
  if (lead.endsWith(':') || text.slice(start, end) === '-') return undefined;
  const hasColon = text[end] === ':';
  const startsEntry = /^[ -]*$/.test(lead) || /\{\s*$|\{[^[\]{}]*,\s*$/.test(lead);
  const standIn = startsEntry && !hasColon ? `${STAND_IN}: ` : STAND_IN;
  const cursor = cursorAt(text.slice(0, start) + standIn + text.slice(end), start + 1);
  return cursor && { ...cursor, range: [start, end], hasColon };
}
