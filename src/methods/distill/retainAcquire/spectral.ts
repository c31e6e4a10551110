// Spectral normalisation: filters divided by their largest singular value, which power iteration tracks.
import type { GraphBuilder } from '../../../graph/builder';
import type { Value, Weights } from '../../../graph/types';
import { total } from '../../../train/losses';
import { valuesIn } from '../../training/trainee';
import type { Body } from '../dataFree/design';

/** Its singular vectors, as far as they are known. */
const vectorsOf = (filters: Value): Value[] => [`${filters}~left`, `${filters}~right`];

/** As PyTorch takes them before the first step. */
const FIRST_ITERATIONS = 15;

export function spectrallyNormalised(builder: GraphBuilder, filters: Value): Value {
  const [rows, ...rest] = builder.graph.weights.get(filters) ?? [];
  const [left, right] = vectorsOf(filters);
  const outer = builder.op('Mul', [
    builder.weight(left, [rows, ...rest.map(() => 1)]),
    builder.weight(right, [1, ...rest]),
  ]);
  return builder.op('Div', [filters, total(builder, builder.op('Mul', [filters, outer]))]);
}

function normalise(vector: Float32Array): void {
  const length = Math.sqrt(vector.reduce((squares, x) => squares + x * x, 0)) || 1;
  for (let at = 0; at < vector.length; at++) vector[at] /= length;
}

function iterate(matrix: Float32Array, left: Float32Array, right: Float32Array): void {
  const width = right.length;
  right.fill(0);
  for (let at = 0; at < matrix.length; at++)
    right[at % width] += matrix[at] * left[Math.floor(at / width)];
  normalise(right);
  left.fill(0);
  for (let at = 0; at < matrix.length; at++)
    left[Math.floor(at / width)] += matrix[at] * right[at % width];
  normalise(left);
}

/** A body with such filters, which takes one power iteration after each of its steps. */
export function withPowerIteration(body: Body & { shapes: Map<Value, number[]> }): Body {
  const all = [...body.shapes.keys()].filter((name) => body.shapes.has(vectorsOf(name)[0]));
  const refresh = (weights: Weights): void => {
    for (const filters of all) {
      const [left, right] = vectorsOf(filters).map((name) => valuesIn(weights, name));
      iterate(valuesIn(weights, filters), left, right);
    }
  };
  return {
    ...body,
    buffers: { names: all.flatMap(vectorsOf), refresh },
    fresh(random) {
      const weights = body.fresh(random);
      for (let done = 0; done < FIRST_ITERATIONS; done++) refresh(weights);
      return weights;
    },
  };
}
