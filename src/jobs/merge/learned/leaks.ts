// An earlier merge that this one builds on may have learned from what is now the test half.
import { dirname, join } from 'node:path';
import { isFile } from '../../../checkpoint/files';
import { PARTS_FOLDER } from '../../../checkpoint/parts';
import { RECIPE_FILE } from '../../../checkpoint/staging';
import { RECIPE_METADATA_KEY, type Recipe } from '../../../protocol/recipe';
import { openModel } from '../../models';
import { parseRecipe } from '../../recipe/parse';
import { readRecipe } from '../../recipe/read';
import type { Trial } from '../measured/trials';
import type { MergePlan } from '../plan';

async function recipeOfModel(path: string): Promise<Recipe | undefined> {
  const text = (await openModel(path)).metadata.get(RECIPE_METADATA_KEY);
  return text === undefined ? undefined : parseRecipe(text, path);
}

/** `path` is an output, its folder of parts, or one of those. */
function recipeOfParts(path: string): Recipe | undefined {
  const folder = [path, dirname(path)].find((each) => each.endsWith(PARTS_FOLDER));
  const file = join(folder === undefined ? path : dirname(folder), RECIPE_FILE);
  return isFile(file) ? readRecipe(file) : undefined;
}

export async function leakWarnings(
  { parameters: { start_model: model, reuse }, seed, method }: MergePlan,
  trials: Trial[],
): Promise<string[]> {
  const earlier = [
    typeof model === 'string' && { path: model, recipe: await recipeOfModel(model) },
    // Anchors are made without data.
    typeof reuse === 'string' && method.needs.data && { path: reuse, recipe: recipeOfParts(reuse) },
  ].filter((each) => typeof each === 'object');
  return earlier.flatMap(({ path, recipe }) => {
    const experts = recipe?.steps.flatMap(({ merge }) => merge?.experts ?? []) ?? [];
    const hasLeaked = experts.some(({ data, test_data: ownTest }) =>
      trials.some(({ test }) => {
        if (test.data.path !== data) return false;
        const isSameHalf = (recipe?.seed ?? 0) === seed && test.indices.length < test.data.size;
        return !isSameHalf || (ownTest ?? data) !== data;
      }),
    );
    return hasLeaked
      ? `${path} was made with examples that now serve as the test, so the accuracy may be too high. Use its seed, ${recipe?.seed ?? 0}, or give other test data.`
      : [];
  });
}
