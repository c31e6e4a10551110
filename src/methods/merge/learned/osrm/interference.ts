// What each task's activations are like, and how much each change disturbs them.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import {
  addScaled,
  innerProduct,
  matrixOf,
  multiply,
  toFloat64,
  zeros,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { pooledRows } from '../../../../data/batches';
import type { Batch } from '../../../../data/types';
import { Flow, inRuns, SecondMoment } from '../activations';
import type { Layer } from '../layers';
import type { Expert, WeightReader } from '../lesson';

export const meanName = ({ name }: Layer): string => `mean:${name}`;
const momentName = ({ name }: Layer): string => `moment:${name}`;

/** The mean over the examples of each one's mean token, and the second moment over all tokens. */
export async function measureActivations(
  expert: Expert,
  layers: Layer[],
  batches: Batch[],
  read: WeightReader,
  context: Context,
): Promise<Contents<object>> {
  const flow = new Flow(expert, batches, read, context);
  const count = sum(batches.map(({ indices }) => indices.length));
  const entries: [string, Entry][] = [];
  for (const some of inRuns(layers)) {
    const moments = some.map((layer) => new SecondMoment(layer));
    const means = some.map(({ inputs }) => new Float32Array(inputs));
    await flow.visit(
      some.map(({ input }) => input),
      async (found, batch) => {
        for (const [at, { input, inputs }] of some.entries()) {
          await moments[at].add(context, batches[batch], found);
          for (const data of pooledRows(batches[batch], found[input], inputs, 'mean'))
            addScaled({ data: means[at] }, { data }, 1 / count);
        }
      },
    );
    for (const [at, layer] of some.entries()) {
      const [{ rows, data }] = await moments[at].means(context);
      entries.push(
        [meanName(layer), { shape: [rows], values: means[at] }],
        [momentName(layer), { shape: [rows, rows], values: new Float32Array(data) }],
      );
    }
  }
  return { facts: {}, entries };
}

export function momentIn(part: Part<unknown>, layer: Layer): Matrix {
  return toFloat64(matrixOf(layer.inputs, layer.inputs, part.floats(momentName(layer))));
}

/** By change and task: mean ||D_t h||² / mean ||(W + D_i) h||² over task i's activations. */
export async function interferenceOf(
  context: Context,
  base: AnyMatrix,
  changes: AnyMatrix[],
  moments: Matrix[],
): Promise<number[][]> {
  const energy = async (matrix: AnyMatrix, moment: Matrix): Promise<number> =>
    innerProduct((await multiply(context, matrix, moment)).data, matrix.data);
  const table: number[][] = changes.map(() => []);
  for (const [task, moment] of moments.entries()) {
    const tuned = toFloat64(base);
    addScaled(tuned, changes[task]);
    const own = await energy(tuned, moment);
    for (const [expert, change] of changes.entries())
      table[expert].push((await energy(change, moment)) / own || 0);
  }
  return table;
}

export function othersMoment(statistics: Part<unknown>[], task: number, layer: Layer): Matrix {
  const total = zeros(layer.inputs, layer.inputs);
  for (const part of statistics.toSpliced(task, 1)) addScaled(total, momentIn(part, layer));
  return total;
}
