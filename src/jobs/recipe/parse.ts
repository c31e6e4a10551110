import { InputError, messageOf } from '../../protocol/errors';
import type { TextRange } from '../../protocol/language';
import { RECIPE_VERSION, type Recipe } from '../../protocol/recipe';
import { dialectOf, RecipeDocument, valueAt } from './document';
import { hazardIn, oversizeOf } from './hazards';
import { SCHEMAS, type Dialect } from './keys';
import { schemaProblems, type Problem } from './problems';

const MOST_PROBLEMS = 100;

/** Without a range, it concerns the whole file. */
export type PlacedProblem = Omit<Problem, 'path' | 'part'> & { range?: TextRange };

export interface Examined {
  document: RecipeDocument;
  /** The text as data, and whose it is, once it is valid YAML and a recipe of some kind. */
  source?: { contents: unknown; dialect: Dialect };
  /** Set when there are no problems. */
  recipe?: Recipe;
  problems: PlacedProblem[];
}

export function place(document: RecipeDocument, problems: Problem[]): PlacedProblem[] {
  return problems
    .slice(0, MOST_PROBLEMS)
    .map((problem) => ({ ...problem, range: document.rangeOf(problem) }));
}

/** Checks the structure of our recipes and mergekit's, in YAML or JSON. */
export function examineRecipe(text: string): Examined {
  const oversize = oversizeOf(text);
  if (oversize) return { document: new RecipeDocument(''), problems: [oversize] };
  const document = new RecipeDocument(text);
  const failure = (problem: string, advice: string, range?: TextRange): Examined => ({
    document,
    problems: [{ problem, advice, range }],
  });
  const [syntax] = document.yaml.errors;
  if (syntax?.code === 'MULTIPLE_DOCS')
    return failure(
      'It holds several recipes.',
      'Give each a file, and run them in turn.',
      syntax.pos,
    );

  if (syntax)
    return failure(`It is not valid YAML: ${syntax.message}.`, 'Correct that line.', syntax.pos);

  const hazard = hazardIn(document.yaml);
  if (hazard) return { document, problems: [hazard] };

  let contents: unknown;
  try {
    contents = document.yaml.toJS();
  } catch (error) {
    return failure(
      `It is not valid YAML: ${messageOf(error)}.`,
      'Correct its anchors and aliases.',
    );
  }
  const dialect = dialectOf(contents);
  if (!dialect)
    return failure(
      'This is not a recipe.',
      `Start it with "weightsmith: ${RECIPE_VERSION}", or with mergekit's "merge_method".`,
    );
  const version = Number(valueAt(contents, ['weightsmith']));
  if (version > RECIPE_VERSION)
    return failure(
      `It is a version ${version} recipe, from a newer Weightsmith.`,
      'Update Weightsmith.',
    );

  const { data: recipe, error } = SCHEMAS[dialect].safeParse(contents);
  const problems = schemaProblems(
    error?.issues ?? [],
    dialect,
    (path) => valueAt(contents, path) === undefined,
  );
  return { document, source: { contents, dialect }, recipe, problems: place(document, problems) };
}

/** The recipe, or else the first problem as an error. `file` is for its message. */
export function acceptRecipe({ document, recipe, problems }: Examined, file: string): Recipe {
  if (recipe && problems.length === 0) return recipe;
  const [{ problem, advice, range }] = problems;
  throw new InputError(
    range ? `${file}, line ${document.lineAt(range[0])}` : file,
    problem,
    advice,
  );
}

export function parseRecipe(text: string, file: string): Recipe {
  return acceptRecipe(examineRecipe(text), file);
}
