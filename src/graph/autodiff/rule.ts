import type { Node, Value } from '../types';
import type { Algebra } from './algebra';

/** One node of the forward graph, as its rule sees it. */
export interface Step {
  node: Node;
  inputs: Value[];
  /** The node's first output. */
  output: Value;
  /** The gradient of the objective with respect to that output. */
  gradient: Value;
  /** The same for each output; undefined for one that the objective does not depend on. */
  gradients: (Value | undefined)[];
}

/**
 * For each input in order, a function that adds the nodes of its gradient. Only those that are
 * needed are called. Where a needed one is missing, the model is refused.
 */
export type Rule = (algebra: Algebra, step: Step) => ((() => Value) | undefined)[];

export type Rules = Record<string, Rule>;
