// A task's features under the merged body and under its expert: their sums, and how far apart they are.
import type { Contents } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import {
  GramAccumulator,
  gramSvd,
  innerProduct,
  mapped,
  multiply,
  stackRows,
  transpose,
  viewOf,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { batchesOf, rowsIn, type Examples } from '../../../../data/batches';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { inGroup } from '../../../charts';
import { Flow, type LateReader } from '../activations';
import { type Expert, type Studio } from '../lesson';
import type { Seam } from './seam';

export interface Sums {
  rows: number;
}

const MOST_DRAWN = 48;

/** The merged body's features and the expert's, a row for each example or token. */
async function featuresOf(
  studio: Studio,
  expert: Expert,
  { features, width }: Seam,
  examples: Examples,
  visit: (merged: AnyMatrix, own: AnyMatrix) => unknown,
): Promise<void> {
  const batches = await batchesOf(examples);
  const readMerged: LateReader = (name) =>
    studio.merged.has(name) ? studio.readStart(name) : expert.read(name);
  const merged = await new Flow(expert, batches, readMerged, studio.context).take([features]);
  await new Flow(expert, batches, expert.read, studio.context).visit(
    [features],
    async (own, at) => {
      const [ours, theirs] = [merged[at], own].map((x) => rowsIn(batches[at], x[features], width));
      await visit(ours, theirs);
    },
  );
}

export async function gather(
  studio: Studio,
  expert: Expert,
  seam: Seam,
  examples: Examples,
): Promise<Contents<Sums>> {
  const { width } = seam;
  const accumulator = new GramAccumulator(width, { targetColumns: width });
  await featuresOf(studio, expert, seam, examples, (ours, theirs) =>
    accumulator.add(studio.context, ours, theirs),
  );
  const { gram, cross, count } = await accumulator.sums(studio.context);
  const shape = [width, width];
  return {
    facts: { rows: count },
    entries: [
      ['S', { shape, values: transpose(cross).data }],
      ['G', { shape, values: gram.data }],
    ],
  };
}

function relativeError(ours: Matrix, theirs: Matrix): number {
  const { data } = mapped(ours, (value, at) => value - theirs.data[at]);
  return Math.sqrt(innerProduct(data, data) / innerProduct(theirs.data, theirs.data)) || 0;
}

/** In the plane of the two directions in which the three sets vary most. */
async function planeChart(context: Context, sets: [string, Matrix][]): Promise<CurveChart> {
  const { rows, columns } = sets[0][1];
  const all = stackRows(sets.map(([, matrix]) => matrix));
  const means = new Float64Array(columns);
  all.data.forEach((value, at) => (means[at % columns] += value / all.rows));
  const centred = mapped(all, (value, at) => value - means[at % columns]);
  const { vectors } = await gramSvd(context, viewOf(centred), Math.min(2, columns));
  const { data, columns: axes } = await multiply(context, centred, vectors, {
    transposeRight: true,
  });
  const at = (row: number, axis: number): number =>
    axis < axes ? Number(data[row * axes + axis].toPrecision(3)) : 0;
  return {
    kind: 'curve',
    title: '',
    caption: "Held-out examples. The correction should move the merge's towards the expert's.",
    x: { label: 'First principal component', format: 'number' },
    y: { label: 'Second', format: 'number' },
    series: sets.map(([label], set) => ({
      label,
      style: 'points',
      points: Array.from({ length: Math.min(rows, MOST_DRAWN) }, (_, row): [number, number] => [
        at(set * rows + row, 0),
        at(set * rows + row, 1),
      ]),
    })),
  };
}

/** The features' error before and after the correction. */
export async function checkCorrection(
  studio: Studio,
  expert: Expert,
  seam: Seam,
  examples: Examples,
  matrix: Matrix,
): Promise<{ errors: number[]; chart: Chart }> {
  const found: AnyMatrix[][] = [];
  await featuresOf(studio, expert, seam, examples, (...pair) => found.push(pair));
  const [before, target] = [0, 1].map((side) => stackRows(found.map((pair) => pair[side])));
  const after = await multiply(studio.context, before, matrix, { transposeRight: true });
  const plane = await planeChart(studio.context, [
    ['merged', before],
    ['corrected', after],
    ['expert', target],
  ]);
  return {
    errors: [before, after].map((features) => relativeError(features, target)),
    chart: inGroup(plane, 'Features', expert.name),
  };
}
