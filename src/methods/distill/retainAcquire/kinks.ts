// A graph held on one side of each of its kinks, so that a difference of its gradients is a curvature.
// Otherwise every unit that changes sides adds a jump, and the jumps outweigh what is measured.
import { floatOf } from '../../../graph/attributes';
import { withGradient } from '../../../graph/autodiff/custom';
import { GraphBuilder } from '../../../graph/builder';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { ElementType, Graph, Node, Value } from '../../../graph/types';
import { descendantsOf, MEASURES } from '../../../graph/wiring';

interface Kink {
  /** What says which side each element is on. */
  record(builder: GraphBuilder, node: Node): Value[];
  /** The node's output, on those sides whatever its input is. */
  replay(builder: GraphBuilder, node: Node, sides: Value[]): Value;
  type?: ElementType;
}

function indicator(builder: GraphBuilder, comparison: string, left: Value, right: Value): Value {
  const holds = builder.op(comparison, [left, right]);
  return builder.op('Cast', [holds], { to: ELEMENT_TYPES.float32.code });
}

const positives: Kink['record'] = (builder, { inputs: [x] }) => [
  indicator(builder, 'Greater', x, builder.float(0)),
];

const scaled: Kink['replay'] = (builder, { inputs: [x] }, [slopes]) =>
  builder.op('Mul', [x, slopes]);

function leaky(leakOf: (builder: GraphBuilder, node: Node) => Value): Kink {
  return {
    record: positives,
    replay(builder, node, [mask]) {
      const others = builder.op('Sub', [builder.float(1), mask]);
      const leaks = builder.op('Mul', [others, leakOf(builder, node)]);
      return scaled(builder, node, [builder.op('Add', [mask, leaks])]);
    },
  };
}

/** The slope and the offset of the piece that each element is on, where `y` is `line` cut off at both ends. */
function piecesOf(builder: GraphBuilder, line: Value, y: Value): Value[] {
  const isInside = indicator(builder, 'Equal', line, y);
  return [isInside, builder.op('Sub', [y, builder.op('Mul', [y, isInside])])];
}

function onPieces(builder: GraphBuilder, line: Value, [slopes, offsets]: Value[]): Value {
  return builder.op('Add', [builder.op('Mul', [line, slopes]), offsets]);
}

/** HardSigmoid and HardSwish both cut a line off at 0 and 1. */
function gated(
  lineOf: (node: Node) => [slope: number, offset: number],
  finish: (builder: GraphBuilder, x: Value, gate: Value) => Value,
): Kink {
  const line = (builder: GraphBuilder, node: Node): Value => {
    const [slope, offset] = lineOf(node).map((each) => builder.float(each));
    return builder.op('Add', [builder.op('Mul', [node.inputs[0], slope]), offset]);
  };
  return {
    record(builder, node) {
      const uncut = line(builder, node);
      const gate = builder.op('Clip', [uncut, builder.float(0), builder.float(1)]);
      return piecesOf(builder, uncut, gate);
    },
    replay: (builder, node, sides) =>
      finish(builder, node.inputs[0], onPieces(builder, line(builder, node), sides)),
  };
}

const KINKS: Record<string, Kink | undefined> = {
  Relu: { record: positives, replay: scaled },
  Abs: { record: (builder, { inputs }) => [builder.op('Sign', inputs)], replay: scaled },
  LeakyRelu: leaky((builder, node) => builder.float(floatOf(node, 'alpha') ?? 0.01)),
  PRelu: leaky((_, { inputs }) => inputs[1]),
  Clip: {
    record: (builder, { inputs: [x], outputs: [y] }) => piecesOf(builder, x, y),
    replay: (builder, { inputs: [x] }, sides) => onPieces(builder, x, sides),
  },
  HardSigmoid: gated(
    (node) => [floatOf(node, 'alpha') ?? 0.2, floatOf(node, 'beta') ?? 0.5],
    (_, __, gate) => gate,
  ),
  HardSwish: gated(
    () => [1 / 6, 0.5],
    (builder, x, gate) => builder.op('Mul', [x, gate]),
  ),
  MaxPool: {
    type: 'int64',
    record: (builder, { inputs, attributes }) =>
      builder.opWithOutputs('MaxPool', inputs, 2, { ...attributes, storage_order: 0 }).slice(1),
    replay(builder, { inputs: [x] }, [winners]) {
      const picked = builder.op('Gather', [
        builder.op('Reshape', [x, builder.ints([-1])]),
        winners,
      ]);
      return withGradient(builder, picked, [x], (a, { gradient }) => [
        () => a.scatter(gradient, winners, x),
      ]);
    },
  },
  GlobalMaxPool: {
    record(builder, { inputs: [x], outputs: [y] }) {
      const winners = indicator(builder, 'Equal', x, y);
      return [builder.op('Div', [winners, builder.op('GlobalAveragePool', [winners])])];
    },
    replay: (builder, node, sides) =>
      builder.op('GlobalAveragePool', [scaled(builder, node, sides)]),
  },
};

const UNHELD = ['Max', 'Min', 'ReduceMax', 'ReduceMin', 'ReduceL1'];

/** Those whose values move with the weights, which the arithmetic on shapes does not. */
function movingNodes({ nodes, weights }: Graph): Node[] {
  const numeric = nodes.filter(({ op }) => !MEASURES.includes(op));
  const moving = descendantsOf(numeric, [...weights.keys()]);
  return nodes.filter(({ outputs }) => moving.has(outputs[0]));
}

/** The operators of this graph that have kinks which cannot be held. */
export function unheldKinks(graph: Graph): string[] {
  return UNHELD.filter((op) => movingNodes(graph).some((node) => node.op === op));
}

/** `recording` also gives the sides as outputs, and `frozen` takes them as inputs of the same names. */
export function withKinksHeld(graph: Graph): Record<'recording' | 'frozen', Graph> {
  const [recording, frozen] = [
    new GraphBuilder(graph),
    new GraphBuilder({ ...graph, outputs: [] }),
  ];
  const moving = new Set(movingNodes(graph));
  for (const node of frozen.graph.nodes.splice(0)) {
    const kink = moving.has(node) ? KINKS[node.op] : undefined;
    if (!kink) {
      frozen.graph.nodes.push(node);
      continue;
    }
    const { type = 'float32' } = kink;
    const sides = kink.record(recording, node).map((side, at) => {
      const name = `side~${at}~${node.outputs[0]}`;
      return frozen.input(recording.output(name, side, type), type);
    });
    const inputs = [kink.replay(frozen, node, sides)];
    frozen.graph.nodes.push({ op: 'Identity', inputs, outputs: [node.outputs[0]], attributes: {} });
  }
  return { recording: recording.graph, frozen: frozen.graph };
}
