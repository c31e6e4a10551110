import type { Context } from '../../../compute/context';
import { innerProduct, multiply, rowOf, symmetricEigen } from '../../../compute/linalg';
import { allOf } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { BarChart, Chart, CurveChart } from '../../../protocol/charts';
import { thinned } from '../../../train/meter';
import { heatmap, inGroup } from '../../charts';
import { CONTROLS, type Control, type Cosines, type Scores } from './controls';
import { meanOf, type Size } from './packing';
import { centredRows } from './ridge';
import { bestEpoch, type Errors } from './training';
import type { Translator } from './translator';

const MOST_DOTS = 200;

export function scoreChart(scores: Scores, label: string): BarChart {
  const shown = (Object.keys(CONTROLS) as Control[]).filter((name) => name in scores);
  const chart: BarChart = {
    kind: 'bars',
    title: '',
    axis: 'Accuracy',
    format: 'percent',
    labels: shown.map((name) => CONTROLS[name]),
    values: shown.map((name) => scores[name] ?? 0),
  };
  return inGroup(chart, 'Translators and controls', label);
}

export function cosineChart({ sides }: Translator, sets: [label: string, Cosines][]): Chart {
  const rows = sets.flatMap(([label, cosines]) =>
    (['transformer', 'ridge'] as const).map((kind) => ({
      label: `${CONTROLS[kind]}, ${label}`,
      values: Array.from(cosines[kind], (x) => Number(x.toFixed(3))),
    })),
  );
  const chart = heatmap({
    title: 'Predicted against true updates',
    caption:
      'Their cosine in each block, once the mean update is taken from both. At 0 the translator knows no more than the mean.',
    rows: ['Translator', rows.map(({ label }) => label)],
    columns: ['Block', sides.large.packing.blocks.map(({ name }) => name)],
    values: rows.map(({ values }) => values),
    domain: [-1, 1],
  });
  return { ...chart, diverging: true };
}

/** The places of all `points` along the two leading principal components of `rows`. */
export async function principalPlaces(
  rows: Float32Array[],
  points: Float32Array[],
  context: Context,
): Promise<[number, number][]> {
  const mean = meanOf(rows);
  const [centred, how] = [centredRows(rows, mean), { transposeRight: true }];
  const kernel = await multiply(context, centred, centred, how);
  const { values, vectors } = await symmetricEigen(context, kernel, 2);
  const products = await multiply(context, centredRows(points, mean), centred, how);
  const along = (point: number, axis: number): number =>
    values[axis] > 1e-9 * values[0]
      ? innerProduct(rowOf(products, point), rowOf(vectors, axis)) / Math.sqrt(values[axis])
      : 0;
  return allOf(points.length).map((at) => [
    Number(along(at, 0).toPrecision(4)),
    Number(along(at, 1).toPrecision(4)),
  ]);
}

export async function updateChart(
  { shadows, tasks }: Translator,
  size: Size,
  marks: [label: string, update: Float32Array][],
  context: Context,
): Promise<CurveChart> {
  const shown = spread(
    shadows.toSorted((a, b) => a.task - b.task),
    MOST_DOTS,
  );
  const rows = shown.map((shadow) => shadow[size]);
  const places = await principalPlaces(rows, [...rows, ...marks.map(([, x]) => x)], context);
  const series = [
    ...tasks.map((label, task) => ({
      label,
      points: places.filter((_, at) => shown[at]?.task === task),
    })),
    ...marks.map(([label], at) => ({ label, points: [places[rows.length + at]] })),
  ];
  const chart: CurveChart = {
    kind: 'curve',
    title: '',
    caption:
      'A dot for each fine-tune on the public data, coloured by its task. An update far from all of them is one that the translator has not learned.',
    x: { label: 'First principal component', format: 'number' },
    y: { label: 'Second principal component', format: 'number' },
    series: series.map((each) => ({ ...each, style: 'points' })),
  };
  return inGroup(chart, 'Updates', `the ${size} model`);
}

export function errorChart(errors: Errors): CurveChart {
  return {
    kind: 'curve',
    title: 'Training the transformer',
    caption: `In training it is shown the true earlier blocks, and in validation its own. Epoch ${bestEpoch(errors) + 1} was kept.`,
    x: { label: 'Epoch', format: 'number' },
    y: { label: "A block's squared error", format: 'number', log: true },
    series: ['Training', 'Validation'].map((label, at) => ({
      label,
      points: thinned(errors.map((each) => each[at])),
    })),
  };
}
