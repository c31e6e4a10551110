import { closest, distance } from 'fastest-levenshtein';
import { isMap, isNode, isScalar, LineCounter, parseDocument, type Document } from 'yaml';
import type * as z from 'zod';
import { isRecord } from '../../checkpoint/files';
import { InputError, messageOf } from '../../protocol/errors';
import { RECIPE_VERSION, type Recipe } from '../../protocol/recipe';
import { KNOWN_KEYS, mergekitSchema, recipeSchema } from './schema';

const NEAR_ENOUGH = 3;

/** Parses our recipes and mergekit's, from YAML or JSON. `file` is for messages. */
export function parseRecipe(text: string, file: string): Recipe {
  const lineCounter = new LineCounter();
  const document = parseDocument(text, { lineCounter, prettyErrors: false, merge: true });
  const at = (offset: number): string => `${file}, line ${lineCounter.linePos(offset).line}`;
  const [syntax] = document.errors;
  if (syntax)
    throw new InputError(
      at(syntax.pos[0]),
      `It is not valid YAML: ${syntax.message}.`,
      'Correct that line.',
    );

  let contents: unknown;
  try {
    contents = document.toJS();
  } catch (error) {
    throw new InputError(
      file,
      `It is not valid YAML: ${messageOf(error)}.`,
      'Correct its anchors and aliases.',
    );
  }
  if (!isRecord(contents) || !('weightsmith' in contents || 'merge_method' in contents)) {
    throw new InputError(
      file,
      'This is not a recipe.',
      `Start it with "weightsmith: ${RECIPE_VERSION}", or with mergekit's "merge_method".`,
    );
  }
  if (Number(contents.weightsmith) > RECIPE_VERSION) {
    throw new InputError(
      file,
      `It is a version ${Number(contents.weightsmith)} recipe, from a newer Weightsmith.`,
      'Update Weightsmith.',
    );
  }

  const dialect = 'weightsmith' in contents ? 'ours' : 'mergekit';
  const result = (dialect === 'ours' ? recipeSchema : mergekitSchema).safeParse(contents);
  if (result.success) return result.data;
  // A misspelt key also makes the right one go missing; the misspelling is the better message.
  const issue =
    result.error.issues.find(({ code }) => code === 'unrecognized_keys') ?? result.error.issues[0];
  const { path, problem, advice } = explain(issue, KNOWN_KEYS[dialect]);
  throw new InputError(at(offsetOf(document, path)), problem, advice);
}

function explain(
  issue: z.core.$ZodIssue,
  known: string[],
): { path: PropertyKey[]; problem: string; advice: string } {
  if (issue.code === 'unrecognized_keys') {
    const [key] = issue.keys;
    const nearest = closest(key, known);
    const isTypo = nearest !== key && distance(key, nearest) <= NEAR_ENOUGH;
    return {
      path: [...issue.path, key],
      problem: `The key "${key}" is not supported here.`,
      advice: isTypo ? `Did you mean "${nearest}"?` : 'Remove it.',
    };
  }
  const name = issue.path.map(String).join('.');
  const missing = issue.message.endsWith('received undefined');
  const problem = missing
    ? `"${name}" is missing.`
    : `"${name}" is wrong: ${issue.message.replace(/^Invalid \w+: /, '')}.`;
  return { path: issue.path, problem, advice: missing ? 'Add it.' : 'Correct it.' };
}

/** Where the key or list item at this path is, or else the nearest one around it. */
function offsetOf(document: Document, path: PropertyKey[]): number {
  const parent: unknown = document.getIn(path.slice(0, -1), true);
  const node: unknown = isMap(parent)
    ? parent.items.find(({ key }) => isScalar(key) && key.value === path.at(-1))?.key
    : document.getIn(path, true);
  if (isNode(node) && node.range) return node.range[0];
  return path.length > 0 ? offsetOf(document, path.slice(0, -1)) : 0;
}
