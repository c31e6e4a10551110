// A layer's loss without its activation, which a few sums over the examples settle for any weights.
import { groupBy } from '../../../analysis/modules';
import type { Context } from '../../../compute/context';
import {
  addScaled,
  diagonalOf,
  GramAccumulator,
  matrixOf,
  multiply,
  multiplyFloat32,
  scaleInPlace,
  solveSpd,
  zeros,
  type Matrix,
} from '../../../compute/linalg';
import { allOf, sum } from '../../../compute/numbers';
import { rowsIn } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import { Patches } from '../../../graph/patches';
import { Session } from '../../../graph/session';
import type { HostTensor } from '../../../graph/types';
import { widthOf } from '../../model/layout';
import type { Site } from './site';
import { blend, type Inputs, type Mixing } from './variants';

/** One layer that is to be fitted. Weights are rows. */
export interface Problem {
  site: Site;
  original: Float32Array;
  gains: Float32Array;
  seen: (Inputs & { batch: Batch })[];
}

/**
 * For one group of filters. With e = w − w_T, a row's loss per position is eᵀ G e − 2 eᵀ pull + floor.
 * Where both layers read the same inputs, as in CD, only G is left.
 */
export interface Quadratic {
  /** With the ridge on its diagonal. */
  gram: Matrix;
  ridge: number;
  /** A column for each row of weights. */
  pulls: Matrix;
  floors: Float64Array;
}

/** The loss of some rows of weights, and its gradient. */
export type LayerLoss = (
  rows: Float32Array,
  step: number,
) => Promise<{ loss: number; gradient: Float32Array }>;

/** Gives a group's inputs with a row per position, in parts, and without padding or filler. */
function unfolder(
  { node, layer }: Site,
  batch: Batch,
  shape: number[],
): (input: HostTensor, group: number) => Iterable<Matrix<Float32Array>> {
  if (node.op !== 'Conv') return (input) => [rowsIn(batch, input, widthOf(layer))];
  const patches = new Patches(node, layer.shape, [1, ...shape.slice(1)]);
  return function* ({ data }, group) {
    for (const example of batch.indices.keys())
      yield patches.of((data as Float32Array).subarray((example * data.length) / shape[0]), group);
  };
}

/** The loss of one mixing, without a ridge. */
async function gathered(
  { site, original, seen }: Problem,
  { alpha, beta }: Mixing,
  context: Context,
): Promise<{ forms: Quadratic[]; positions: number }> {
  const [width, height] = [widthOf(site.layer), site.layer.channels / site.groups];
  const groups = allOf(site.groups).map((group) => ({
    sums: new GramAccumulator(width, { targetColumns: height, precision: 'float32' }),
    floors: new Float64Array(height),
    filters: matrixOf(
      height,
      width,
      original.subarray(group * height * width, (group + 1) * height * width),
    ),
  }));
  const apart = alpha + beta - 1;
  for (const inputs of seen) {
    const unfold = unfolder(site, inputs.batch, inputs.teacher.shape);
    const read = blend(inputs, 1 - beta, beta);
    // A − B, which the original's filters turn into what an unchanged layer would miss.
    const gap = apart === 0 ? undefined : blend(inputs, apart, -apart);
    for (const [group, { sums, floors, filters }] of groups.entries()) {
      const gaps = gap && unfold(gap, group)[Symbol.iterator]();
      for (const rows of unfold(read, group)) {
        const missed = gaps
          ? await multiplyFloat32(context, gaps.next().value as Matrix<Float32Array>, filters, {
              transposeRight: true,
            })
          : zeros(rows.rows, height);
        for (let at = 0; at < missed.data.length; at++) floors[at % height] += missed.data[at] ** 2;
        await sums.add(context, rows, missed);
      }
    }
  }
  const forms: Quadratic[] = [];
  let positions = 0;
  for (const { sums, floors } of groups) {
    const { gram, cross, count } = await sums.sums(context);
    forms.push({ gram, pulls: cross, floors, ridge: 0 });
    positions = count;
  }
  return { forms, positions };
}

/** With fewer rows than twice the inputs, a free fit can be worse than none. */
const RIDGE = { usual: 0.01, scarce: 0.3 };

/** One for each group. `rho` times the mean of the diagonal is added to it. */
export async function quadraticsOf(
  problem: Problem,
  mixings: Mixing[],
  rho: number | undefined,
  context: Context,
): Promise<Quadratic[]> {
  let [totals, positions]: [Quadratic[], number] = [[], 0];
  for (const mixing of mixings) {
    const found = await gathered(problem, mixing, context);
    positions = found.positions;
    found.forms.forEach(({ gram, pulls, floors }, group) => {
      for (const values of [gram.data, pulls.data, floors])
        scaleInPlace(values, mixing.share / positions);
      const earlier = totals.at(group);
      if (!earlier) return;
      addScaled(gram, earlier.gram);
      addScaled(pulls, earlier.pulls);
      addScaled({ data: floors }, { data: earlier.floors });
    });
    totals = found.forms;
  }
  return totals.map((form) => {
    const { rows: width, data } = form.gram;
    const share = rho ?? (positions < 2 * width ? RIDGE.scarce : RIDGE.usual);
    // A depthwise filter may read nothing but zeros.
    const ridge = share * (sum(diagonalOf(form.gram)) / width || 1e-12);
    for (let at = 0; at < width; at++) data[at * width + at] += ridge;
    return { ...form, ridge };
  });
}

/** The gradient is one product, 2 E G, which the runtime does for all groups at once. */
export async function withQuadraticLoss<T>(
  { site, original, gains }: Problem,
  forms: Quadratic[],
  context: Context,
  work: (loss: LayerLoss) => Promise<T>,
): Promise<T> {
  const [width, height] = [widthOf(site.layer), site.layer.channels / site.groups];
  const shape = [site.groups, height, width];
  const builder = new GraphBuilder();
  const gramShape = site.groups > 1 ? [site.groups, width, width] : [width, width];
  builder.output(
    'product',
    builder.op('MatMul', [
      builder.input('change', 'float32', shape),
      builder.weight('gram', gramShape),
    ]),
  );
  const grams = new Float32Array(site.groups * width * width);
  forms.forEach(({ gram }, group) => grams.set(gram.data, group * width * width));
  const session = await Session.ofGraph(
    builder.graph,
    new Map([['gram', grams]]),
    context.pool.size,
  );
  const change = new Float32Array(original.length);
  return session.use(() =>
    work(async (rows) => {
      for (let at = 0; at < change.length; at++) change[at] = rows[at] - original[at];
      const gradient = (await session.run({ change: floatTensor(change, shape) })).product
        .data as Float32Array;
      let loss = 0;
      gains.forEach((gain, row) => {
        const { pulls, floors } = forms[Math.floor(row / height)];
        let own = floors[row % height];
        for (let column = 0, at = row * width; column < width; column++, at++) {
          const pull = pulls.data[column * height + (row % height)];
          own += change[at] * (gradient[at] - 2 * pull);
          gradient[at] = 2 * gain * gain * (gradient[at] - pull);
        }
        loss += gain * gain * own;
      });
      return { loss, gradient };
    }),
  );
}

/** The least loss under a mask: w[K] = G[K, K]⁻¹ (G w_T + pull)[K] for each row, whose kept set is K. */
export async function solveKept(
  forms: Quadratic[],
  original: Float32Array,
  mask: Float32Array,
  context: Context,
): Promise<Float32Array> {
  const solved = new Float32Array(original.length);
  for (const [group, { gram, pulls }] of forms.entries()) {
    const { rows: width, columns: height } = pulls;
    const startOf = (row: number): number => (group * height + row) * width;
    const keptIn = (row: number): number[] => allOf(width).filter((at) => mask[startOf(row) + at]);
    const filters = matrixOf(height, width, original.subarray(startOf(0), startOf(height)));
    const sides = await multiply(context, gram, filters, { transposeRight: true });
    addScaled(sides, pulls);
    // Where channels go, all rows keep the same, and one factorisation serves them.
    for (const rows of groupBy(allOf(height), (row) => keptIn(row).join()).values()) {
      const kept = keptIn(rows[0]);
      if (kept.length === 0) continue;
      const { data } = await solveSpd(context, picked(gram, kept, kept), picked(sides, kept, rows));
      kept.forEach((column, at) =>
        rows.forEach(
          (row, side) => (solved[startOf(row) + column] = data[at * rows.length + side]),
        ),
      );
    }
  }
  return solved;
}

function picked({ data, columns: width }: Matrix, rows: number[], columns: number[]): Matrix {
  const result = zeros(rows.length, columns.length);
  let to = 0;
  for (const row of rows)
    for (const column of columns) result.data[to++] = data[row * width + column];
  return result;
}
