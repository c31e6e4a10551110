import type { Part } from '../../../../checkpoint/parts';
import { symmetricEigen, type AnyMatrix } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { heatmap, shortModules } from '../../../charts';
import { spectrumOf } from '../charts';
import { asMatrix, type Layer } from '../layers';
import { namesOf, type Studio } from '../lesson';
import { interferenceOf, momentIn, othersMoment } from './interference';

export interface Measured {
  layers: Layer[];
  /** By task. */
  statistics: Part<unknown>[];
}

/** `changeAt` gives an expert's change to a layer. */
export async function drawInterference(
  studio: Studio,
  { layers, statistics }: Measured,
  label: string,
  changeAt: (expert: number, layer: number) => AnyMatrix | Promise<AnyMatrix>,
): Promise<{ mean: number[][]; charts: Chart[] }> {
  const { context, experts } = studio;
  const [names, modules] = [namesOf(studio), shortModules(layers)];
  const tables: number[][][] = [];
  for (const [at, layer] of layers.entries()) {
    const changes: AnyMatrix[] = [];
    for (const expert of experts.keys()) changes.push(await changeAt(expert, at));
    const moments = statistics.map((part) => momentIn(part, layer));
    const base = asMatrix(layer, studio.readBase(layer.name));
    tables.push(await interferenceOf(context, base, changes, moments));
  }
  const mean = names.map((_, row) =>
    names.map((_, column) => sum(tables.map((x) => x[row][column])) / tables.length),
  );
  const title = `Interference, ${label}`;
  const charts = [mean, ...tables].map((values, at) =>
    heatmap({
      title: at === 0 ? title : `${title}: ${modules[at - 1]}`,
      series: { title, label: at === 0 ? 'All layers' : modules[at - 1] },
      caption:
        "The energy of each row's change on each column's activations, as a share of that task's own output. It is not accuracy.",
      format: 'percent',
      rows: ['Change', names],
      columns: ['Task', names],
      values,
    }),
  );
  return { mean, charts };
}

export async function spectrumChart(
  studio: Studio,
  { layers, statistics }: Measured,
  rank: number,
): Promise<Chart> {
  const layer = layers[layers.length >> 1];
  const series: CurveChart['series'] = [];
  for (const [task, label] of namesOf(studio).entries()) {
    const { values } = await symmetricEigen(studio.context, othersMoment(statistics, task, layer));
    series.push({ label, points: spectrumOf(values) });
  }
  return {
    kind: 'curve',
    title: 'Room beside the other tasks',
    caption: `Eigenvalues of the other tasks' second moment at ${layer.module}. With avoid=moment an adapter starts in the last ${rank}.`,
    x: { label: 'Rank', format: 'number' },
    y: { label: 'Eigenvalue', format: 'number', log: true },
    series,
  };
}

export function movementChart(names: string[], layers: Layer[], movements: number[][]): Chart {
  return heatmap({
    title: 'Movement of A',
    caption:
      'How far training moved each starter, apart from rotation. The paper sees up to about 14%.',
    format: 'percent',
    rows: ['Layer', shortModules(layers)],
    columns: ['Adapter', names],
    values: movements,
  });
}
