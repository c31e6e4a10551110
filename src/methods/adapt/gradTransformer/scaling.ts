// The transformer reads and writes updates less their training mean, and over each block's RMS.
import { innerProduct } from '../../../compute/linalg';
import { InputError } from '../../../protocol/errors';
import { cut, meanOf, plus, type Block } from './packing';

export interface Scaling {
  mean: Float32Array;
  /** One for each block. */
  spreads: Float32Array;
}

/** Refuses updates that are all the same, from which nothing but a constant could be learned. */
export function scalingOf(updates: Float32Array[], blocks: Block[], path: string): Scaling {
  const mean = meanOf(updates);
  const squares = new Float64Array(blocks.length);
  for (const update of updates) {
    const centred = plus(update, mean, -1);
    blocks.forEach((block, at) => {
      squares[at] += innerProduct(cut(centred, block), cut(centred, block)) / block.count;
    });
  }
  const spreads = Float32Array.from(squares, (x) => Math.sqrt(x / updates.length));
  if (spreads.some(Boolean)) return { mean, spreads };
  throw new InputError(
    path,
    'Its fine-tunes on all the subsets are the same, so there is nothing to translate.',
    'Use more varied public data, or raise steps or learning_rate.',
  );
}

function times(vector: Float32Array, blocks: Block[], factors: Float32Array): Float32Array {
  const result = new Float32Array(vector.length);
  blocks.forEach((block, at) =>
    result.set(
      cut(vector, block).map((x) => x * factors[at]),
      block.start,
    ),
  );
  return result;
}

export function scaled(update: Float32Array, blocks: Block[], scaling: Scaling): Float32Array {
  const factors = scaling.spreads.map((spread) => spread && 1 / spread);
  return times(plus(update, scaling.mean, -1), blocks, factors);
}

export function unscaled(values: Float32Array, blocks: Block[], scaling: Scaling): Float32Array {
  return plus(times(values, blocks, scaling.spreads), scaling.mean);
}
