import { destinationOf } from '../checkpoint/staging';
import type { Context } from '../compute/context';
import type { RunReport } from '../protocol/merge';
import type { Recipe } from '../protocol/recipe';
import { runMerge } from './merge/run';
import { resolvePaths } from './recipe/paths';

export interface RunRequest {
  recipe: Recipe;
  out: string;
  force: boolean;
  /** The file the recipe came from, which the output must not replace. */
  recipeFile?: string;
}

/** Everything that writes a model comes through here, from the editor and from the command line. */
export function runRecipe(
  { recipe: given, out, force, recipeFile }: RunRequest,
  context: Context,
): Promise<RunReport> {
  const recipe = resolvePaths(given, [process.cwd()]);
  return runMerge(
    recipe.steps[0].merge,
    recipe,
    destinationOf(out, force),
    recipeFile ? [recipeFile] : [],
    context,
  );
}
