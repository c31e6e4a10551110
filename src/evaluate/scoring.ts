// Reduces a batch of outputs to a few numbers per row. It is a graph too, because a language
// model's logits are far too many for JavaScript.
import { GraphBuilder } from '../graph/builder';
import { ELEMENT_TYPES } from '../graph/elementTypes';
import type { ElementType, Graph, Value } from '../graph/types';

const FLOAT = ELEMENT_TYPES.float32.code;

function rowsOf(builder: GraphBuilder, name: Value, type: ElementType): Value {
  const input = builder.input(name, type, ['rows', 'classes']);
  return type === 'float32' ? input : builder.op('Cast', [input], { to: FLOAT });
}

function sumOfRow(builder: GraphBuilder, values: Value): Value {
  return builder.op('ReduceSum', [values, builder.ints([1])], { keepdims: 0 });
}

/**
 * From `logits` and `labels` [rows, 1]: the label's `logLikelihood`, the `predicted` class, and how
 * many classes `outrank` the label. Only what is `wanted` is computed.
 */
export function scoringGraph(type: ElementType, wanted: string[]): Graph {
  const builder = new GraphBuilder();
  const logits = rowsOf(builder, 'logits', type);
  const labels = builder.input('labels', 'int64', ['rows', 1]);
  const atLabel = (values: Value): Value =>
    builder.op('GatherElements', [values, labels], { axis: 1 });
  builder.output('predicted', builder.op('ArgMax', [logits], { axis: 1, keepdims: 0 }), 'int64');
  builder.output('logLikelihood', atLabel(builder.op('LogSoftmax', [logits], { axis: 1 })));
  builder.output(
    'outrank',
    sumOfRow(
      builder,
      builder.op('Cast', [builder.op('Greater', [logits, atLabel(logits)])], { to: FLOAT }),
    ),
  );
  return {
    ...builder.graph,
    outputs: builder.graph.outputs.filter(({ name }) => wanted.includes(name)),
  };
}

/** From `outputs` and `reference`: their `cosine`, and `kl`, the divergence KL(reference || outputs). */
export function likenessGraph(type: ElementType, referenceType: ElementType): Graph {
  const builder = new GraphBuilder();
  const [ours, theirs] = [
    rowsOf(builder, 'outputs', type),
    rowsOf(builder, 'reference', referenceType),
  ];
  const dot = (a: Value, b: Value): Value => sumOfRow(builder, builder.op('Mul', [a, b]));
  const norm = (values: Value): Value => builder.op('Sqrt', [dot(values, values)]);
  const lengths = builder.op('Max', [
    builder.op('Mul', [norm(ours), norm(theirs)]),
    builder.float(1e-30),
  ]);
  builder.output('cosine', builder.op('Div', [dot(ours, theirs), lengths]));
  const [logOurs, logTheirs] = [ours, theirs].map((logits) =>
    builder.op('LogSoftmax', [logits], { axis: 1 }),
  );
  builder.output(
    'kl',
    dot(builder.op('Exp', [logTheirs]), builder.op('Sub', [logTheirs, logOurs])),
  );
  return builder.graph;
}
