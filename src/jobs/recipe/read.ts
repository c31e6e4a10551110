import { dirname, resolve } from 'node:path';
import { readText } from '../../checkpoint/files';
import type { Recipe } from '../../protocol/recipe';
import { parseRecipe } from './parse';
import { resolvePaths } from './paths';

/** Paths in the file are relative to it, then to the working folder. */
export function readRecipe(file: string): Recipe {
  const path = resolve(file);
  return resolvePaths(parseRecipe(readText(path), path), [dirname(path), process.cwd()]);
}
