import { closest } from 'fastest-levenshtein';
import { InputError } from '../protocol/errors';
import type { MethodInfo } from '../protocol/methods';
import type { MergeMethod } from './merge/define';
import { fisher } from './merge/fisher';
import { fisherMedian, plainMedian } from './merge/fisherMedian';
import { linear } from './merge/linear';
import { GEOMETRIC_METHODS } from './merge/geometric';
import { MATRIX_METHODS } from './merge/matrix';
import { SPARSE_METHODS } from './merge/sparse';
import { taskArithmetic } from './merge/taskArithmetic';
import { ties } from './merge/ties';
import type { QuantizeMethod } from './quantize/define';
import { gptq } from './quantize/gptq';
import { rtn } from './quantize/rtn';
import { spiq } from './quantize/spiq';
import { taptq } from './quantize/taptq';
import { wes } from './quantize/wes';

/** In the order they are offered. */
export const MERGE_METHODS: MergeMethod[] = [
  fisherMedian,
  ties,
  plainMedian,
  fisher,
  taskArithmetic,
  linear,
  ...MATRIX_METHODS,
  ...SPARSE_METHODS,
  ...GEOMETRIC_METHODS,
];

/** In the order they are offered. They run in this order too. */
export const QUANTIZE_METHODS: QuantizeMethod[] = [rtn, gptq, wes, spiq, taptq];

function findMethod<Method extends MethodInfo>(methods: Method[], id: string): Method {
  const method = methods.find((candidate) => candidate.id === id);
  if (method) return method;
  const ids = methods.map((candidate) => candidate.id);
  const advice = `Did you mean "${closest(id, ids)}"? The ${methods[0].kind} methods are ${ids.join(', ')}.`;
  throw new InputError(`Method "${id}"`, 'There is no such method.', advice);
}

export function findMergeMethod(id: string): MergeMethod {
  return findMethod(MERGE_METHODS, id);
}

export function findQuantizeMethod(id: string): QuantizeMethod {
  return findMethod(QUANTIZE_METHODS, id);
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
