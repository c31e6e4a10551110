import { closest } from 'fastest-levenshtein';
import { InputError } from '../protocol/errors';
import type { MethodInfo } from '../protocol/methods';
import type { MergeMethod } from './merge/define';
import { fisher } from './merge/fisher';
import { fisherMedian, plainMedian } from './merge/fisherMedian';
import { linear } from './merge/linear';
import { taskArithmetic } from './merge/taskArithmetic';
import { ties } from './merge/ties';

/** In the order they are offered. */
export const MERGE_METHODS: MergeMethod[] = [
  fisherMedian,
  ties,
  plainMedian,
  fisher,
  taskArithmetic,
  linear,
];

export function findMergeMethod(id: string): MergeMethod {
  const method = MERGE_METHODS.find((candidate) => candidate.id === id);
  if (method) return method;
  const ids = MERGE_METHODS.map((candidate) => candidate.id);
  const advice = `Did you mean "${closest(id, ids)}"? The merge methods are ${ids.join(', ')}.`;
  throw new InputError(`Method "${id}"`, 'There is no such method.', advice);
}

export function describeMethod({
  id,
  kind,
  title,
  purpose,
  citation,
  needs,
  withoutFisher,
  parameters,
}: MethodInfo): MethodInfo {
  return { id, kind, title, purpose, citation, needs, withoutFisher, parameters };
}
