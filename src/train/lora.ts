// Trains low-rank adapters beside a graph's frozen linear layers.
import type { Context } from '../compute/context';
import { matrixOf, type Matrix } from '../compute/linalg';
import { GraphBuilder } from '../graph/builder';
import type { Graph, Value } from '../graph/types';
import { train, type Training } from './loop';

/** It adds scale * B * A to a layer's matrix. */
export interface Adapter {
  /** The rank by the inputs, and the outputs by the rank. */
  a: Matrix<Float32Array>;
  b: Matrix<Float32Array>;
}

/** An adapter, with what its layer's node reads and makes. */
export interface PlacedAdapter extends Adapter {
  input: Value;
  output: Value;
}

const factorName = (letter: keyof Adapter, { output }: PlacedAdapter): Value =>
  `lora~${letter}~${output}`;

function factorsOf(adapters: PlacedAdapter[]): [Value, Matrix<Float32Array>][] {
  return adapters.flatMap((adapter) =>
    (['a', 'b'] as const).map((letter): [Value, Matrix<Float32Array>] => [
      factorName(letter, adapter),
      adapter[letter],
    ]),
  );
}

/** The graph with a branch beside each layer, and the names of the branches' weights. */
export function withAdapters(
  graph: Graph,
  adapters: PlacedAdapter[],
  scale: number,
): { graph: Graph; trainable: Value[] } {
  const builder = new GraphBuilder(graph);
  const trainable = factorsOf(adapters).map(([name, { rows, columns }]) =>
    builder.weight(name, [rows, columns]),
  );
  const byOutput = new Map(adapters.map((adapter) => [adapter.output, adapter]));
  for (const node of builder.graph.nodes.splice(0)) {
    const adapter = byOutput.get(node.outputs[0]);
    const frozen = `lora~frozen~${node.outputs[0]}`;
    builder.graph.nodes.push(adapter ? { ...node, outputs: [frozen] } : node);
    if (!adapter) continue;
    const through = (rows: Value, letter: keyof Adapter): Value =>
      builder.op('MatMul', [rows, builder.op('Transpose', [factorName(letter, adapter)])]);
    const narrow = builder.op('Mul', [through(adapter.input, 'a'), builder.float(scale)]);
    const inputs = [frozen, through(narrow, 'b')];
    builder.graph.nodes.push({ op: 'Add', inputs, outputs: node.outputs, attributes: {} });
  }
  return { graph: builder.graph, trainable };
}

/** Trains both factors of each adapter, from those given. */
export async function trainAdapters(
  training: Omit<Training, 'trainable'>,
  adapters: PlacedAdapter[],
  scale: number,
  context: Context,
): Promise<Adapter[]> {
  const starts = factorsOf(adapters).map(([name, { data }]) => [name, data] as const);
  const { weights } = await train(
    {
      ...training,
      ...withAdapters(training.graph, adapters, scale),
      weights: new Map([...training.weights, ...starts]),
    },
    context,
  );
  return adapters.map((adapter) => {
    const trained = (letter: keyof Adapter): Matrix<Float32Array> => {
      const { rows, columns, data } = adapter[letter];
      return matrixOf(rows, columns, weights.get(factorName(letter, adapter)) ?? data);
    };
    return { a: trained('a'), b: trained('b') };
  });
}
