// Telling whether two tensors hold the same values from a few of them, so that binding reads little.
import { withReader } from '../../checkpoint/reader';
import type { Tensor } from '../../checkpoint/types';
import { allocateVector, floatsAt } from '../../compute/memory';
import { scattered } from '../../compute/numbers';

const PROBES = 48;
/** One of the two may have been rounded to 16 bits: bfloat16's step, and float16's smallest. */
const ROUNDING = { relative: 2 ** -8, absolute: 2 ** -24 };

function withoutOnes(shape: number[]): string {
  return shape.filter((size) => size !== 1).join();
}

/** Whether `source`, transposed or not, has the shape of `stored` but for axes of size 1. */
export function fits(stored: Tensor, source: Tensor, transposed: boolean): boolean {
  if (!transposed) return withoutOnes(stored.shape) === withoutOnes(source.shape);
  return source.shape.length === 2 && stored.shape.join() === source.shape.toReversed().join();
}

function probe(tensor: Tensor, transposed: boolean): number[] {
  const { count, shape } = tensor;
  const source = tensor.source();
  return withReader((reader) => {
    const vector = allocateVector();
    return Array.from({ length: Math.min(PROBES, count) }, (_, step) => {
      // An irrational stride cannot fall in with the rows or the diagonal.
      const index = count <= PROBES ? step : Math.floor(scattered(step) * count);
      const start = transposed
        ? (index % shape[0]) * shape[1] + Math.floor(index / shape[0])
        : index;
      return floatsAt(reader.read(source, { start, count: 1 }, vector), 1)[0];
    });
  });
}

export class Probes {
  private readonly straight = new Map<Tensor, number[]>();
  private readonly transposed = new Map<Tensor, number[]>();

  agree(stored: Tensor, source: Tensor, transposed: boolean): boolean {
    if (!fits(stored, source, transposed)) return false;
    const theirs = this.of(source, transposed);
    const slack = (value: number): number =>
      stored.dtype === source.dtype ? 0 : Math.abs(value) * ROUNDING.relative + ROUNDING.absolute;
    return this.of(stored, false).every(
      (value, index) =>
        Object.is(value, theirs[index]) || Math.abs(value - theirs[index]) <= slack(value),
    );
  }

  private of(tensor: Tensor, transposed: boolean): number[] {
    const known = transposed ? this.transposed : this.straight;
    const values = known.get(tensor) ?? probe(tensor, transposed);
    known.set(tensor, values);
    return values;
  }
}
