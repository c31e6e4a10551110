import { stringify } from 'yaml';
import type { Recipe } from '../../protocol/recipe';

export function recipeText(recipe: Recipe): string {
  return stringify(recipe, { lineWidth: 0, aliasDuplicateObjects: false });
}
