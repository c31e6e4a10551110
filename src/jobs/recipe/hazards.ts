// YAML that would take too long to read, or has no end as data.
import { isAlias, isMap, isScalar, visit, type Document, type Node, type YAMLMap } from 'yaml';
import { limitError, LIMITS } from '../../checkpoint/limits';
import type { TextRange } from '../../protocol/language';

interface Hazard {
  problem: string;
  advice: string;
  range?: TextRange;
  /** It cannot even be walked. */
  isEndless?: boolean;
}

function beyond(limit: Parameters<typeof limitError>[1]): Hazard {
  const { problem, advice } = limitError('', limit);
  return { problem, advice, isEndless: true };
}

function rangeOf({ range }: Node): TextRange | undefined {
  return range ? [range[0], range[1]] : undefined;
}

/** Before parsing. Brackets in quotes count too, but no text leaves a hundred open. */
export function oversizeOf(text: string): Hazard | undefined {
  if (text.length > LIMITS.recipeBytes.most) return beyond(LIMITS.recipeBytes);
  let [open, unopened, items] = [0, 0, 0];
  for (const [sign] of text.matchAll(/[[\]{},\n]/g)) {
    if ('[{'.includes(sign)) open++;
    else if (!']}'.includes(sign)) items++;
    else if (open > 0) open--;
    else unopened++;
    if (Math.max(open, unopened) > LIMITS.depth.most) return beyond(LIMITS.depth);
    if (items > LIMITS.recipeItems.most) return beyond(LIMITS.recipeItems);
  }
  const listsInLists = new RegExp(`^ *(?:[-?] +){${LIMITS.depth.most + 1}}`, 'm');
  return listsInLists.test(text) ? beyond(LIMITS.depth) : undefined;
}

function repeatedKey({ items }: YAMLMap): Hazard | undefined {
  const seen = new Set<unknown>();
  const key = items
    .map((pair) => pair.key)
    .filter(isScalar)
    .find(({ value }) => seen.size === seen.add(value).size);
  return (
    key && {
      problem: `The key "${String(key.value)}" is given twice.`,
      advice: 'Remove one of them.',
      range: rangeOf(key),
    }
  );
}

export function hazardIn(document: Document): Hazard | undefined {
  let hazard: Hazard | undefined;
  let aliases = 0;
  visit(document, {
    Node(_, node, above) {
      // Each level of maps has a pair in between.
      if (above.length > 2 * LIMITS.depth.most) hazard = beyond(LIMITS.depth);
      else if (isMap(node)) hazard = repeatedKey(node);
      else if (!isAlias(node)) return undefined;
      else if (++aliases > LIMITS.recipeAliases.most) hazard = beyond(LIMITS.recipeAliases);
      else if (above.some((outer) => 'anchor' in outer && outer.anchor === node.source))
        hazard = {
          problem: `The alias *${node.source} lies inside its own anchor.`,
          advice: 'Remove it.',
          range: rangeOf(node),
          isEndless: true,
        };
      return hazard && visit.BREAK;
    },
  });
  return hazard;
}
