// Where anchors start, and shaping them.
import type { Context } from '../../../../compute/context';
import { elementCount } from '../../../../compute/dtypes';
import { gramSvd, matrixOf, rowOf, upright, viewOf, type Matrix } from '../../../../compute/linalg';
import { shuffled } from '../../../../compute/random';
import type { HostTensor } from '../../../../graph/types';
import { descend } from '../../../../train/descent';
import { adam } from '../../../../train/adam';
import { withMatcher, type Match, type Matching } from './matching';

/** Each token is a row of one of the matrices. When those run out, it is the mean of two. */
export function anchorsFromRows(
  matrices: Matrix<Float32Array>[],
  shape: number[],
  random: () => number,
): Float32Array {
  const rows = shuffled(
    matrices.flatMap((matrix) => Array.from({ length: matrix.rows }, (_, at) => rowOf(matrix, at))),
    random,
  );
  const any = (): Float32Array => rows[Math.floor(random() * rows.length)];
  const anchors = new Float32Array(elementCount(shape));
  for (let token = 0; token * rows[0].length < anchors.length; token++) {
    const [one, other] = token < rows.length ? [rows[token], rows[token]] : [any(), any()];
    anchors.set(
      one.map((value, at) => (value + other[at]) / 2),
      token * one.length,
    );
  }
  return anchors;
}

/** Divided by the largest. A feature map counts as one row. */
export async function singularShares(
  context: Context,
  anchors: Float32Array,
  shape: number[],
): Promise<Float64Array> {
  const width = shape.length > 3 ? anchors.length / shape[0] : shape[shape.length - 1];
  const matrix = matrixOf(anchors.length / width, width, anchors);
  const { values } = await gramSvd(context, upright(viewOf(matrix)), 1);
  return values.map((value) => value / values[0]);
}

export interface Anchors extends Pick<Match, 'cost' | 'meanCosine'> {
  values: Float32Array;
  targets: HostTensor;
}

/** PyTorch's default for AdamW, which the authors use. */
const WEIGHT_DECAY = 0.01;

/** Returns those with the lowest cost on the way. */
export function shapeAnchors(
  matching: Matching,
  start: Float32Array,
  { steps, rate, onCost }: { steps: number; rate: number; onCost(cost: number): void },
  context: Context,
): Promise<Anchors> {
  return withMatcher(matching, context, async (match) => {
    const anchors = start.slice();
    let best: Anchors = { ...(await match(anchors)), values: start };
    await descend(
      {
        path: matching.path,
        parameters: [anchors],
        steps,
        optimiser: adam({ weightDecay: WEIGHT_DECAY }),
        schedule: { rate },
        async slope() {
          const found = await match(anchors);
          if (found.cost < best.cost) best = { ...found, values: anchors.slice() };
          onCost(found.cost);
          return { loss: found.cost, gradients: [found.gradient] };
        },
      },
      context,
    );
    return best;
  });
}
