// The sums from which every measure of the difference between two tensors follows.
import { withReader, type TensorReader } from '../checkpoint/reader';
import type { TensorSource } from '../checkpoint/types';
import { LARGEST_FLOAT32 } from '../compute/dtypes';
import { kernels, type Pointer } from '../compute/kernels';
import { allocateVector, allocateZeroed, CHUNK, doublesAt, floatsAt } from '../compute/memory';
import { clamp } from '../compute/numbers';
import { split, type Span } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import type { DiffMeasures } from '../protocol/diff';
import { needsFloat64 } from './values';

export const NO_DIFFERENCE = {
  count: 0,
  nonFinite: 0,
  flips: 0,
  squaredA: 0,
  squaredB: 0,
  product: 0,
  squaredGap: 0,
  largestGap: 0,
  /** Of the changes from the base. */
  changeProduct: 0,
  squaredChangeB: 0,
};

export type DifferenceSums = typeof NO_DIFFERENCE;

export interface Compared {
  a: TensorSource;
  b: TensorSource;
  base?: TensorSource;
}

export function addDifferences(left: DifferenceSums, right: DifferenceSums): DifferenceSums {
  const total = { ...left };
  for (const key of Object.keys(total) as (keyof DifferenceSums)[]) total[key] += right[key];
  return { ...total, largestGap: Math.max(left.largestGap, right.largestGap) };
}

export function measuresOf(sums: DifferenceSums): DiffMeasures {
  const { squaredA, squaredB, squaredGap } = sums;
  const cosine = sums.product / (Math.sqrt(squaredA) * Math.sqrt(squaredB));
  return {
    relativeError: squaredGap === 0 ? 0 : squaredB > 0 ? Math.sqrt(squaredGap / squaredB) : null,
    cosine: squaredGap === 0 ? 1 : Number.isFinite(cosine) ? clamp(cosine, -1, 1) : null,
    signFlips: sums.flips / Math.max(1, sums.count),
    changeKept: sums.squaredChangeB > 0 ? sums.changeProduct / sums.squaredChangeB : null,
    maxDifference: sums.largestGap,
    nonFinite: sums.nonFinite,
  };
}

/** The plain version, for wide types and for chunks that hold NaN or infinity. */
function compareOneByOne(
  a: ArrayLike<number>,
  b: ArrayLike<number>,
  base?: ArrayLike<number>,
): DifferenceSums {
  const sums = { ...NO_DIFFERENCE, count: a.length };
  for (let index = 0; index < a.length; index++) {
    const [x, y] = [a[index], b[index]];
    if (!Number.isFinite(x) || !Number.isFinite(y)) {
      if (!Object.is(x, y)) sums.nonFinite++;
      continue;
    }
    sums.squaredA += x * x;
    sums.squaredB += y * y;
    sums.product += x * y;
    sums.squaredGap += (x - y) ** 2;
    sums.largestGap = Math.max(sums.largestGap, Math.abs(x - y));
    const origin = base?.[index] ?? 0;
    if (!Number.isFinite(origin)) continue;
    if (Math.sign(x - origin) * Math.sign(y - origin) < 0) sums.flips++;
    if (!base) continue;
    sums.changeProduct += (x - origin) * (y - origin);
    sums.squaredChangeB += (y - origin) ** 2;
  }
  return sums;
}

function compareChunk(
  reader: TensorReader,
  sources: Compared,
  chunk: Span,
  vectors: Pointer[],
  signs: Pointer,
): DifferenceSums {
  const { count } = chunk;
  const a = reader.read(sources.a, chunk, vectors[0]);
  const b = reader.read(sources.b, chunk, vectors[1]);
  const base = sources.base && reader.read(sources.base, chunk, vectors[2]);
  const gap = vectors[3];
  const finite = (vector?: Pointer): boolean =>
    !vector || !!kernels.allWithin(vector, -LARGEST_FLOAT32 / 2, LARGEST_FLOAT32 / 2, count);
  if (![a, b, base].every(finite)) {
    return compareOneByOne(
      floatsAt(a, count),
      floatsAt(b, count),
      base ? floatsAt(base, count) : undefined,
    );
  }

  kernels.subtract(gap, a, b, count);
  const sums = {
    ...NO_DIFFERENCE,
    count,
    squaredA: kernels.dot(a, a, count),
    squaredB: kernels.dot(b, b, count),
    product: kernels.dot(a, b, count),
    squaredGap: kernels.dot(gap, gap, count),
    largestGap: kernels.largestMagnitude(gap, count),
  };
  if (base) {
    kernels.subtract(a, a, base, count);
    kernels.subtract(b, b, base, count);
    sums.changeProduct = kernels.dot(a, b, count);
    sums.squaredChangeB = kernels.dot(b, b, count);
  }
  doublesAt(signs, 2).fill(0);
  kernels.countSigns(signs, a, b, count);
  return { ...sums, flips: doublesAt(signs, 2)[1] };
}

export const compareSlice = defineTask(
  'compare',
  ({ slice, ...sources }: Compared & { slice: Span }): DifferenceSums =>
    withReader((reader) => {
      const { a, b, base } = sources;
      const wide = needsFloat64({ source: a }) || needsFloat64({ source: b });
      const vectors = [allocateVector(), allocateVector(), allocateVector(), allocateVector()];
      const signs = allocateZeroed(2 * 8);
      let sums = NO_DIFFERENCE;
      for (const chunk of split(slice, CHUNK)) {
        const more = wide
          ? compareOneByOne(
              reader.readExact(a, chunk),
              reader.readExact(b, chunk),
              base && reader.readExact(base, chunk),
            )
          : compareChunk(reader, sources, chunk, vectors, signs);
        sums = addDifferences(sums, more);
      }
      return sums;
    }),
);
