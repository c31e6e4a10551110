import { dirname, resolve } from 'node:path';
import { readText } from '../../checkpoint/files';
import { LIMITS } from '../../checkpoint/limits';
import type { Recipe } from '../../protocol/recipe';
import { declaredIn, unknownNames, wrongValues } from './declared';
import { acceptRecipe, examineRecipe, place, type Examined } from './parse';
import { resolvePaths } from './paths';

/** Also checks the methods and the parameters, but for the values of those that are `overridden`. */
export function examineInFull(text: string, overridden: string[] = []): Examined {
  const examined = examineRecipe(text);
  if (!examined.source) return examined;
  const { contents, dialect } = examined.source;
  const declared = declaredIn(contents, dialect);
  const problems = [
    ...unknownNames(contents, declared),
    ...wrongValues(contents, declared).filter(
      ({ path }) => !overridden.some((name) => path.includes(name)),
    ),
  ];
  return { ...examined, problems: [...examined.problems, ...place(examined.document, problems)] };
}

/** Paths in a recipe are relative to its file, then to the working folder. */
export function resolveBeside(recipe: Recipe, file: string): Recipe {
  return resolvePaths(recipe, [dirname(file), process.cwd()]);
}

export function readRecipe(file: string, overridden?: string[]): Recipe {
  const path = resolve(file);
  return resolveBeside(
    acceptRecipe(examineInFull(readText(path, LIMITS.recipeBytes), overridden), path),
    path,
  );
}
