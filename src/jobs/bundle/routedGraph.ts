// A bundle as one graph: the first pass, the router, and the model of the expert that it picks.
import { matrixOf, scaleRows, type AnyMatrix } from '../../compute/linalg';
import { GraphBuilder } from '../../graph/builder';
import { addCopy, withoutRepeats } from '../../graph/copies';
import { ELEMENT_TYPES } from '../../graph/elementTypes';
import type { Graph, Value, Weights } from '../../graph/types';
import { upgradeObstacle, upgradeOpset } from '../../graph/upgrade';
import { withoutUnused } from '../../graph/wiring';
import { weightsBy } from '../../methods/merge/learned/lesson';
import { changeName } from '../../methods/merge/learned/mass/bundle';
import { InputError } from '../../protocol/errors';
import type { Bundle } from './open';

/** The first in which every reduction takes its axes as an input. */
const OPSET = 18;
const FIRST = 'first~';

class RoutedBuilder extends GraphBuilder {
  /** Called only for the weights that the finished graph reads. */
  readonly readers = new Map<Value, () => Float32Array>();

  constructor(
    private readonly bundle: Bundle,
    start: Graph,
  ) {
    super({ ...start, nodes: [], outputs: [], weights: new Map(), constants: new Map() });
  }

  stored(name: Value, shape: number[], read: () => Float32Array): Value {
    this.readers.set(name, read);
    return this.weight(name, shape);
  }

  /** One matrix for each expert, as [experts, rows, columns], padded with zeros. */
  stack(name: Value, rows: number, columns: number, read: () => AnyMatrix[]): Value {
    const { length } = this.bundle.experts;
    return this.stored(name, [length, rows, columns], () => {
      const values = new Float32Array(length * rows * columns);
      read().forEach(({ data }, expert) => values.set(data, expert * rows * columns));
      return values;
    });
  }

  /** [batch, experts], from the input of the routing layer. */
  residuals(activation: Value): Value {
    const { assembler, facts, experts } = this.bundle;
    const subspaces = assembler.subspaces(facts.router);
    const [{ rows: rank, columns: width }] = subspaces;
    const batch = this.op('Shape', [this.graph.inputs[0].name], { end: 1 });
    const shape = this.op('Concat', [batch, this.ints([-1, width])], { axis: 0 });
    const pooled = this.pooled(this.op('Reshape', [activation, shape]));
    const vectors = this.op('Reshape', [
      this.stack('router~subspaces', rank, width, () => subspaces),
      this.ints([-1, width]),
    ]);
    const along = this.op('Reshape', [
      this.op('Gemm', [pooled, vectors], { transB: 1 }),
      this.ints([0, experts.length, rank]),
    ]);
    const inside = this.op('ReduceSumSquare', [along, this.ints([2])], { keepdims: 0 });
    const outside = this.op('Sub', [this.op('ReduceSumSquare', [pooled, this.ints([1])]), inside]);
    return this.op('Sqrt', [this.op('Relu', [outside])]);
  }

  /** The base's weight plus the change of the expert that `choice` names. */
  chosenWeight(name: Value, shape: number[], choice: Value): Value {
    const { assembler, base, parts, facts } = this.bundle;
    const layout = assembler.matrices.get(name);
    const pick = (stack: Value): Value => this.op('Gather', [stack, choice]);
    let change: Value;
    if (layout) {
      const pieces = parts.map((_, expert) => assembler.piece(expert, name, layout));
      const rank = Math.max(1, ...pieces.map(({ values }) => values.length));
      const u = pick(
        this.stack(`u~${name}`, rank, layout.outputs, () =>
          pieces.map((piece) => scaleRows(piece.u, (row) => facts.lambda * piece.values[row])),
        ),
      );
      const v = pick(this.stack(`v~${name}`, rank, layout.inputs, () => pieces.map((x) => x.v)));
      change = this.op('Gemm', layout.isTransposed ? [v, u] : [u, v], { transA: 1 });
    } else {
      const { count } = base.tensor(name);
      const changes = this.stack(`change~${name}`, 1, count, () =>
        parts.map((part) =>
          scaleRows(matrixOf(1, count, part.floats(changeName(name), [count])), () => facts.lambda),
        ),
      );
      change = this.op('Reshape', [pick(changes), this.ints(shape)]);
    }
    return this.op('Add', [this.stored(`base~${name}`, shape, () => base.floats(name)), change]);
  }

  /** One of these, which may differ in their last axis. */
  chosenOutput(outputs: Value[], choice: Value): Value {
    const widths = this.op(
      'Concat',
      outputs.map((output) => this.op('Shape', [output], { start: -1 })),
      { axis: 0 },
    );
    const place = this.op('Reshape', [choice, this.ints([1])]);
    const end = this.op('Gather', [this.op('CumSum', [widths, this.int(0)]), place]);
    const start = this.op('Sub', [end, this.op('Gather', [widths, place])]);
    return this.op('Slice', [
      this.op('Concat', outputs, { axis: -1 }),
      start,
      end,
      this.ints([-1]),
    ]);
  }

  /** From [batch, rows, width]. */
  private pooled(rows: Value): Value {
    if (this.bundle.facts.router.pooling === 'first')
      return this.op('Gather', [rows, this.int(0)], { axis: 1 });
    const axis = this.ints([1]);
    const mask = this.graph.inputs.find(({ name }) => name === 'attention_mask');
    if (!mask) return this.op('ReduceMean', [rows, axis], { keepdims: 0 });
    // A layer after the pooling has a single row.
    const count = this.op('Shape', [rows], { start: 1, end: 2 });
    const own = this.op('Slice', [mask.name, this.ints([0]), count, axis]);
    const real = this.op('Cast', [own], { to: ELEMENT_TYPES.float32.code });
    const kept = this.op('Mul', [rows, this.op('Unsqueeze', [real, this.ints([2])])]);
    const total = this.op('ReduceSum', [kept, axis], { keepdims: 0 });
    return this.op('Div', [total, this.op('ReduceSum', [real, axis])]);
  }
}

/**
 * It picks one expert for a whole batch, by the mean residuals, and so needs no orthogonalisation.
 * A batch of one is routed by itself.
 */
export function routedGraph(bundle: Bundle): { graph: Graph; weights: Weights } {
  const { experts, facts, base, parts, model } = bundle;
  const graphs = experts.map(({ graph, task, name }) => {
    const obstacle =
      task === experts[0].task
        ? upgradeObstacle(graph, OPSET)
        : 'another kind of output than the first';
    if (!obstacle) return upgradeOpset(graph, OPSET);
    throw new InputError(
      model.folder,
      `The graph of ${name} has ${obstacle}.`,
      'Export a static checkpoint.',
    );
  });
  const builder = new RoutedBuilder(bundle, graphs[0]);
  const first = addCopy(builder, graphs[0], FIRST);
  for (const name of graphs[0].weights.keys())
    builder.readers.set(first(name), () => bundle.readFirstPass(name));
  const residuals = builder.residuals(first(facts.router.input));
  const mean = builder.op('ReduceMean', [residuals, builder.ints([0])], { keepdims: 0 });
  const choice = builder.op('ArgMin', [mean], { keepdims: 0 });

  const chosen = new Map(
    [...base.tensors].map(([name, { shape }]) => [name, builder.chosenWeight(name, shape, choice)]),
  );
  const outputs = graphs.map((graph, at) => {
    const own = addCopy(builder, graph, `${experts[at].name}~~`, (name) => chosen.get(name));
    for (const name of graph.weights.keys())
      if (!chosen.has(name)) builder.readers.set(own(name), () => parts[at].floats(name));
    return own(graph.outputs[0].name);
  });
  const rank = experts[0].task === 'classification' ? ['batch'] : ['batch', 'tokens'];
  builder.output('logits', builder.chosenOutput(outputs, choice));
  builder.output('expert', choice, 'int64');
  builder.output('residuals', residuals);
  const shapes = [[...rank, 'classes'], [], ['batch', experts.length]];
  const graph = withoutUnused(withoutRepeats(builder.graph));
  return {
    graph: { ...graph, outputs: graph.outputs.map((port, at) => ({ ...port, shape: shapes[at] })) },
    weights: weightsBy(
      graph.weights.keys(),
      (name) => builder.readers.get(name)?.() ?? new Float32Array(),
    ),
  };
}
