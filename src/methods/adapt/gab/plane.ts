// For inputs of two numbers: the boundary, drawn among the real and the artificial points.
import { allOf } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { Weights } from '../../../graph/types';
import type { CurveChart } from '../../../protocol/charts';
import type { Points } from '../../charts';
import { answersOf } from '../../training/labels';
import { valuesOf } from '../../training/legs';
import { inBatches, probe, type Prober } from './probe';
import type { Row } from './rows';

const SIDE = 48;
const MOST_POINTS = 150;
const MARGIN = 0.15;

function pointOf({ values }: Pick<Row, 'values'>): [number, number] {
  return [Number(values[0].toPrecision(4)), Number(values[1].toPrecision(4))];
}

/** Row after row, over the inputs and a little beyond. */
function gridOver(rows: Row[]): Pick<Row, 'values' | 'shape'>[] {
  const [xs, ys] = [0, 1].map((axis) => {
    const all = rows.map(({ values }) => values[axis]);
    const [low, span] = [Math.min(...all), Math.max(...all) - Math.min(...all)];
    return allOf(SIDE).map((at) => low + span * ((at / (SIDE - 1)) * (1 + 2 * MARGIN) - MARGIN));
  });
  return ys.flatMap((y) =>
    xs.map((x) => ({ values: Float32Array.of(x, y), shape: rows[0].shape })),
  );
}

/** The points of a grid whose answer is not that of the next one, to the right or above. */
async function boundaryPoints(prober: Prober, weights: Weights, rows: Row[]): Promise<Points> {
  const { path, boundary, batchSize, context } = prober;
  const { model, logits } = boundary;
  const grid = gridOver(rows);
  const feeds = inBatches(grid, model, batchSize).map((x) => ({ [model.inputs[0].name]: x }));
  const found = await valuesOf({ path, graph: model }, weights, [logits], feeds, context);
  const answers = found.flatMap((each) => [...answersOf(each[logits])]);
  const isEdge = (at: number): boolean =>
    ((at + 1) % SIDE > 0 && answers[at] !== answers[at + 1]) ||
    (at + SIDE < grid.length && answers[at] !== answers[at + SIDE]);
  return spread(
    grid.filter((_, at) => isEdge(at)),
    2 * MOST_POINTS,
  ).map(pointOf);
}

/** Null for any other inputs. */
export async function planeChart(
  prober: Prober,
  weights: Weights,
  unlabelled: Row[],
  labelled: Row[] = [],
): Promise<CurveChart | null> {
  if (unlabelled[0].values.length !== 2) return null;
  const rows = unlabelled.slice(0, MOST_POINTS);
  const kept = (await probe(prober, weights, rows)).filter(({ isKept }) => isKept);
  const series: Record<string, Points> = {
    'Real inputs': rows.map(pointOf),
    'Artificial samples that are kept': kept.map(({ artificial }) => pointOf(artificial)),
    'The boundary': await boundaryPoints(prober, weights, rows),
    Labelled: spread(labelled, MOST_POINTS).map((row) => [...pointOf(row), `Class ${row.label}`]),
  };
  return {
    kind: 'curve',
    title: 'The boundary',
    caption: 'A good boundary runs between the clusters of real inputs, and not through one.',
    x: { label: 'First input', format: 'number' },
    y: { label: 'Second input', format: 'number' },
    series: Object.entries(series).flatMap(([label, points]) =>
      points.length > 0 ? { label, points, style: 'points' as const } : [],
    ),
  };
}
