import type { Chart } from '../../../../protocol/charts';
import { heatmap, shortModules } from '../../../charts';
import { type Layer } from '../layers';
import type { Place } from './placing';
import type { FirstPassFacts, PieceFacts } from './stages';

export function routingChart(
  layers: Layer[],
  poolings: Place['pooling'][],
  places: Place[],
): Chart {
  const placeAt = (row: number, column: number): Place | undefined =>
    places.find(({ place, pooling }) => place === row && pooling === poolings[column]);
  return heatmap({
    title: 'Routing accuracy by layer',
    caption:
      'The share of tuning examples whose own expert comes first. The chosen one is outlined.',
    format: 'percent',
    rows: ['Layer', shortModules(layers, 2)],
    columns: [
      'Activation',
      poolings.map((pooling) => (pooling === 'first' ? 'first token' : pooling)),
    ],
    values: layers.map((_, row) =>
      poolings.map((_, column) => placeAt(row, column)?.accuracy ?? null),
    ),
    domain: [0, 1],
    isMarked: (row, column) => placeAt(row, column) === places[0],
  });
}

export function spectraChart(
  names: string[],
  { module }: Layer,
  { place, rank }: Place,
  pieces: PieceFacts[],
): Chart {
  return {
    kind: 'curve',
    title: 'Singular values at the routing layer',
    caption: `Of each expert's change to ${module}. The first ${rank} are routed on.`,
    x: { label: 'Rank', format: 'number' },
    y: { label: 'Singular value', format: 'number', log: true },
    series: names.map((label, at) => ({ label, points: pieces[at].spectra[place] })),
  };
}

export function cosineChart(
  names: string[],
  { cosines, dropped }: FirstPassFacts,
  tensors: number,
): Chart {
  return heatmap({
    title: 'Cosine of the changes',
    caption:
      'Over all weights. Outlined: the first pass leaves that expert out of most tensors, as a repeat.',
    rows: ['Expert', names],
    columns: ['Expert', names],
    values: cosines,
    isMarked: (row, column) => row === column && 2 * dropped[row] > tensors,
  });
}
