// The two factors of one matrix's change, by a truncated singular value decomposition.
import { withReader } from '../../checkpoint/reader';
import type { Context } from '../../compute/context';
import { kernels } from '../../compute/kernels';
import { matrixOf, randomizedSvd, transpose, type Matrix } from '../../compute/linalg';
import { allocateVector, CHUNK, floatsAt } from '../../compute/memory';
import { pause } from '../../compute/pause';
import { SLICE, split, whole } from '../../compute/spans';
import type { ExtractionOptions, Factored } from './plan';

export interface Factors {
  /** The rank by the inputs, and the outputs by the rank. */
  a: Matrix<Float32Array>;
  b: Matrix<Float32Array>;
  /** The share of the squared change that is kept at rank 1, 2 and so on, up to the highest allowed. */
  keptByRank: number[];
}

async function readChange(
  { tuned, base }: Factored,
  context: Context,
): Promise<Matrix<Float32Array>> {
  const data = new Float32Array(tuned.count);
  const [ours, theirs] = [tuned.source(), base.source()];
  for (const slice of split(whole(tuned.count), SLICE)) {
    await pause(context);
    withReader((reader) => {
      const [values, origin] = [allocateVector(), allocateVector()];
      for (const chunk of split(slice, CHUNK)) {
        reader.read(ours, chunk, values);
        kernels.subtract(values, values, reader.read(theirs, chunk, origin), chunk.count);
        data.set(floatsAt(values, chunk.count), chunk.start);
      }
    });
  }
  return matrixOf(tuned.shape[0], tuned.count / tuned.shape[0], data);
}

export async function factorize(
  matrix: Factored,
  { rank: highest, energy }: ExtractionOptions,
  seed: number,
  context: Context,
): Promise<Factors> {
  const change = await readChange(matrix, context);
  const { rows, columns } = change;
  const most = Math.min(highest, rows, columns);
  const { u, values, vt } = await randomizedSvd(context, change, most, { seed: seed >>> 0 });
  let kept = 0;
  const keptByRank = Array.from(values, (value) =>
    Math.min(1, (kept += value ** 2 / matrix.squared)),
  );
  const rank = keptByRank.findIndex((share) => share >= (energy ?? Infinity)) + 1 || most;

  // Each side takes the root of the singular values, so that both are of one size.
  const roots = values.map(Math.sqrt);
  const left = matrixOf(
    rows,
    rank,
    new Float32Array(rows * rank).map(
      (_, at) => u.data[Math.floor(at / rank) * most + (at % rank)] * roots[at % rank],
    ),
  );
  const right = matrixOf(
    rank,
    columns,
    new Float32Array(rank * columns).map((_, at) => vt.data[at] * roots[Math.floor(at / columns)]),
  );
  return matrix.ofEmbedding || matrix.tuned.channelAxis === 1
    ? { a: transpose(left), b: transpose(right), keptByRank }
    : { a: right, b: left, keptByRank };
}
