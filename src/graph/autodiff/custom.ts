// Values whose gradient is not that of the nodes that compute them.
import type { GraphBuilder } from '../builder';
import type { Node, Value } from '../types';
import type { Rule } from './rule';

/** A rule names values of its own graph, so a graph with such nodes cannot be copied under other names. */
export interface CustomNode extends Node {
  custom?: { inputs: Value[]; rule: Rule };
}

/** `value` itself, but differentiated as a node with these inputs and this rule. */
export function withGradient(
  builder: GraphBuilder,
  value: Value,
  inputs: Value[],
  rule: Rule,
): Value {
  const output = builder.op('Identity', [value]);
  const { nodes } = builder.graph;
  (nodes[nodes.length - 1] as CustomNode).custom = { inputs, rule };
  return output;
}

export function stopGradient(builder: GraphBuilder, value: Value): Value {
  return withGradient(builder, value, [], () => []);
}

/** `value` stands in for `origin`, which gets its gradient unchanged. */
export function straightThrough(builder: GraphBuilder, value: Value, origin: Value): Value {
  return withGradient(builder, value, [origin], (_, { gradient }) => [() => gradient]);
}
