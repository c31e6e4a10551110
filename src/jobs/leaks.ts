// Each step keeps its own test apart, but knows nothing of what the steps before it learned from.
import { basename } from 'node:path';
import type { Recipe } from '../protocol/recipe';
import { orderOfSteps } from './recipe/order';
import { overlapping } from './running/examples';
import type { Writing } from './writing';

export function warningsOfLeaks(recipe: Recipe, writings: Writing[]): string[] {
  const { writing: steps, evaluations } = orderOfSteps(recipe);
  const warnings = writings.flatMap(({ examples }, at) => {
    if (!examples?.learned?.length) return [];
    const { kind, step } = steps[at];
    const warn = (later: string, path?: string): string | [] =>
      path === undefined
        ? []
        : `The ${later} step is scored on examples of ${basename(path)} that the ${kind} step before it may have learned from, so its score may be too high. Score it on other data.`;
    const own = (kind === 'merge' ? step.experts : [step]).map(({ data }) => data);
    return [
      ...writings.flatMap((later, index) =>
        index > at
          ? warn(steps[index].kind, overlapping(examples.learned, later.examples?.test)?.data.path)
          : [],
      ),
      ...evaluations.flatMap(({ data }) => warn('evaluate', own.includes(data) ? data : undefined)),
    ];
  });
  return [...new Set(warnings)];
}
