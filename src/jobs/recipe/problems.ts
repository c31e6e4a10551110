// Mistakes in a recipe, each with its place.
import { closest, distance } from 'fastest-levenshtein';
import type * as z from 'zod';
import { keysAt, type Dialect, type Path } from './keys';

const NEAR_ENOUGH = 3;

export interface Problem {
  path: Path;
  /** Whether the key at the path is at fault, or its value. */
  part: 'key' | 'value';
  problem: string;
  advice: string;
  /** What was probably meant. */
  correction?: string;
}

const UNSUPPORTED: Record<string, string | undefined> = {
  modules:
    'Merge the whole models with "models", and use filters to treat their modules differently.',
  residual_weight: 'Remove it: mergekit does not use it either.',
  override_architecture: 'Remove it: tensors are matched by their names.',
};

export function suggestion(given: string, names: string[]): Pick<Problem, 'advice' | 'correction'> {
  if (names.length === 0) return { advice: 'Remove it.' };
  const nearest = closest(given, names);
  return distance(given, nearest) <= Math.min(NEAR_ENOUGH, Math.ceil(given.length / 2))
    ? { advice: `Did you mean "${nearest}"?`, correction: nearest }
    : { advice: `Remove it. The nearest valid name is "${nearest}".` };
}

type Issue = z.core.$ZodIssue;

/** Of a union's forms, the one that the user evidently meant says best what is wrong. */
function mostTelling(issue: Issue): Issue[] {
  if (issue.code !== 'invalid_union') return [issue];
  const unknownKeys = (issues: Issue[]): number =>
    issues.flatMap((each) => (each.code === 'unrecognized_keys' ? each.keys : [])).length;
  const isMisfit = ({ code, path }: Issue): boolean =>
    code === 'invalid_union' && typeof path.at(-1) === 'number';
  const [meant] = issue.errors
    .map((issues) => issues.flatMap(mostTelling))
    .filter((issues) =>
      issues.every(({ code, path }) => path.length > 0 || code === 'unrecognized_keys'),
    )
    .sort(
      (a, b) =>
        Number(a.some(isMisfit)) - Number(b.some(isMisfit)) ||
        unknownKeys(a) - unknownKeys(b) ||
        a.length - b.length,
    );
  return meant?.map((inner) => ({ ...inner, path: [...issue.path, ...inner.path] })) ?? [issue];
}

function explain(issue: Issue, dialect: Dialect, isMissing: (path: Path) => boolean): Problem[] {
  const { path } = issue;
  if (issue.code === 'unrecognized_keys') {
    const names = keysAt(dialect, path).map(({ name }) => name);
    return issue.keys.map((key) => ({
      path: [...path, key],
      part: 'key',
      problem: `The key "${key}" is not supported here.`,
      ...(Object.hasOwn(UNSUPPORTED, key)
        ? { advice: String(UNSUPPORTED[key]) }
        : suggestion(key, names)),
    }));
  }
  const name = path.map(String).join('.');
  const detail = issue.message.replace(/^Invalid \w+: /, '');
  if (!isMissing(path))
    return [
      { path, part: 'value', problem: `"${name}" is wrong: ${detail}.`, advice: 'Correct it.' },
    ];
  const problem = issue.code === 'custom' ? `${detail}.` : `"${name}" is missing.`;
  return [{ path, part: 'key', problem, advice: 'Add it.' }];
}

/** A misspelt key also makes the right one go missing; the misspelling is the better message. */
export function schemaProblems(
  issues: Issue[],
  dialect: Dialect,
  isMissing: (path: Path) => boolean,
): Problem[] {
  const problems = issues
    .flatMap(mostTelling)
    .sort((a, b) => Number(b.code === 'unrecognized_keys') - Number(a.code === 'unrecognized_keys'))
    .flatMap((issue) => explain(issue, dialect, isMissing));
  const corrected = new Set(
    problems.flatMap(({ path, correction }) =>
      correction ? [...path.slice(0, -1), correction].join() : [],
    ),
  );
  return problems.filter(({ path }) => !corrected.has(path.join()) || !isMissing(path));
}
