// Reverse-mode differentiation, from a graph to a graph.
import { InputError } from '../../protocol/errors';
import { GraphBuilder } from '../builder';
import { ELEMENT_TYPES, elementTypeOf } from '../elementTypes';
import type { Graph, Node, Value } from '../types';
import { Algebra, type Factors } from './algebra';
import { intOf } from '../attributes';
import type { CustomNode } from './custom';
import type { Rule } from './rule';
import { ELEMENTWISE_RULES } from './rules/elementwise';
import { MOVEMENT_RULES } from './rules/movement';
import { PRODUCT_RULES } from './rules/products';
import { REDUCTION_RULES } from './rules/reductions';
import { WINDOW_RULES } from './rules/windows';
import { upgradeObstacle, upgradeOpset } from '../upgrade';

export const RULES: ReadonlyMap<string, Rule> = new Map(
  [ELEMENTWISE_RULES, MOVEMENT_RULES, PRODUCT_RULES, REDUCTION_RULES, WINDOW_RULES].flatMap(
    (rules) => Object.entries(rules),
  ),
);

/** Operators whose results stay the same when their inputs change a little. */
const FLAT = new Set(
  `Shape Size ConstantOfShape EyeLike NonZero ArgMax ArgMin Equal Less LessOrEqual Greater
   GreaterOrEqual IsNaN IsInf Sign Floor Ceil Round`.split(/\s+/),
);

const BFLOAT16_CODE = 16;
const ADVICE =
  'Use a safetensors folder of a supported family, or a plain float32 ONNX export that is neither optimised nor quantized.';

/** Adds a loss to a graph. Where that has several elements, their sum is differentiated. */
export type Objective = (builder: GraphBuilder) => Value;

export interface Differentiated {
  /** Holds the forward and the backward nodes. It has no outputs yet: add those you need. */
  builder: GraphBuilder;
  loss: Value;
  /** By the value they are taken with respect to. One that the loss does not depend on has none. */
  gradients: Map<Value, Value>;
  /** By gradient, for those that have any. */
  factors: ReadonlyMap<Value, Factors>;
}

function nameOf({ op, domain }: Node): string {
  return domain ? `${domain}.${op}` : op;
}

function isFlat(node: Node): boolean {
  if (node.op !== 'Cast') return FLAT.has(nameOf(node));
  const to = intOf(node, 'to') ?? ELEMENT_TYPES.float32.code;
  return to !== BFLOAT16_CODE && !elementTypeOf(to)?.startsWith('float');
}

/** A subgraph reads outer values without listing them, so it may depend on anything. */
function hasSubgraph({ op }: Node): boolean {
  return ['If', 'Loop', 'Scan'].includes(op);
}

/** The values that vary with the sources, and the nodes between those and the loss, last first. */
function pathBetween(
  graph: Graph,
  sources: Value[],
  loss: Value,
): { varying: Set<Value>; nodes: CustomNode[] } {
  const varying = new Set(sources);
  const nodesAsDifferentiated = graph.nodes.map((node: CustomNode) =>
    node.custom ? { ...node, inputs: node.custom.inputs } : node,
  );
  const moved = nodesAsDifferentiated.filter((node) => {
    if (isFlat(node) || !(hasSubgraph(node) || node.inputs.some((input) => varying.has(input))))
      return false;
    for (const output of node.outputs) if (output) varying.add(output);
    return true;
  });
  const needed = new Set([loss]);
  const nodes = moved.reverse().filter(({ inputs, outputs }) => {
    if (!outputs.some((output) => needed.has(output))) return false;
    for (const input of inputs) if (varying.has(input)) needed.add(input);
    return true;
  });
  return { varying, nodes };
}

function describeUse(node: Node, input: Value): string {
  if (node.op === 'Cast') return 'a Cast to a float type other than float32';
  return `the input "${input}" of ${node.op}, as this model uses it`;
}

/** The first with scatters that add, axes for Pad, and axes as an input of every reduction. */
const OPSET_OF_RULES = 18;

/** So that each rule meets and emits one form of an operator. */
export function differentiable(graph: Graph, path: string): Graph {
  const obstacle = upgradeObstacle(graph, OPSET_OF_RULES);
  if (!obstacle) return upgradeOpset(graph, OPSET_OF_RULES);
  throw new InputError(
    path,
    `Gradients are not available for a graph with ${obstacle} at opset ${graph.opset}.`,
    `Export the model with opset ${OPSET_OF_RULES} or later.`,
  );
}

/**
 * The gradients of an objective with respect to `sources`: float32 weights, inputs or inner values.
 * Refuses a graph with an operator in between that has no rule. `path` is for that message.
 */
export function differentiate(
  graph: Graph,
  objective: Objective,
  sources: Value[],
  path: string,
): Differentiated {
  const forward = new GraphBuilder({ ...differentiable(graph, path), outputs: [] });
  const loss = objective(forward);
  const { varying, nodes } = pathBetween(forward.graph, sources, loss);
  const missing = [...new Set(nodes.map(nameOf))].filter((name) => !RULES.has(name)).sort();
  if (missing.length > 0) {
    const operators = missing.length > 1 ? 'operators' : 'operator';
    throw new InputError(
      path,
      `Weightsmith has no gradient for its ${operators} ${missing.join(', ')}.`,
      ADVICE,
    );
  }

  const algebra = new Algebra(forward.graph);
  const totals = new Map([[loss, algebra.apply('Expand', 1, algebra.shape(loss))]]);
  for (const node of nodes) {
    const { inputs, outputs } = node;
    const gradients = outputs.map((output) => totals.get(output));
    const step = { node, inputs, output: outputs[0], gradient: gradients[0] ?? '', gradients };
    const usesSideOutput = node.op !== 'Split' && gradients.slice(1).some(Boolean);
    const emitters = usesSideOutput
      ? []
      : (node.custom?.rule ?? RULES.get(node.op))?.(algebra, step);
    inputs.forEach((input, index) => {
      if (!varying.has(input)) return;
      const part = emitters?.[index]?.();
      if (!part)
        throw new InputError(
          path,
          `Weightsmith has no gradient for ${describeUse(node, input)}.`,
          ADVICE,
        );
      const earlier = totals.get(input);
      totals.set(input, earlier ? algebra.accumulate(input, earlier, part) : part);
    });
  }
  const wanted = new Set(sources);
  const gradients = new Map([...totals].filter(([value]) => wanted.has(value)));
  return { builder: algebra, loss, gradients, factors: algebra.factors };
}

/** The weights that are parameters, as opposed to the running statistics of a batch norm. */
export function parametersOf({ nodes, weights }: Graph): Value[] {
  const statistics = new Set(
    nodes.flatMap(({ op, inputs }) => (op === 'BatchNormalization' ? inputs.slice(3) : [])),
  );
  // Exports store equal tensors once, and give the copies their names through Identity nodes.
  for (const { op, inputs, outputs } of nodes.toReversed()) {
    if (op === 'Identity' && statistics.has(outputs[0])) statistics.add(inputs[0]);
  }
  return [...weights.keys()].filter((name) => !statistics.has(name));
}
