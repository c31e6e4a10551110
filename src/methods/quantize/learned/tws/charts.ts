import type { BarChart, CurveChart } from '../../../../protocol/charts';
import { sharesOf, shortModules } from '../../../charts';
import type { PlannedLayer } from '../../model/types';
import { meanMagnitude } from '../levels';
import { thinnedValues } from '../sites';

const MOST_BARS = 16;

export function splitChart(whole: Float32Array, halves: Float32Array[]): CurveChart {
  const reach = 4 * meanMagnitude(whole);
  return {
    kind: 'curve',
    title: 'Its latent weights at the split',
    caption: 'The two halves add up to the ternary weights, and so do their roundings.',
    x: { label: 'Weight', format: 'number' },
    y: { label: 'Share', format: 'percent' },
    series: [whole, ...halves].map((values, at) => ({
      label: ['Ternary', 'First half', 'Second half'][at],
      style: 'line',
      points: sharesOf([thinnedValues(values)], -reach, reach, 60),
    })),
  };
}

export function gainsChart(layers: PlannedLayer[], gains: number[], chosen: boolean[]): BarChart {
  const names = shortModules(layers);
  const rows = gains
    .map((gain, at) => ({ gain, label: `${names[at]}, ${chosen[at] ? 'split' : 'binary'}` }))
    .sort((a, b) => b.gain - a.gain)
    .slice(0, MOST_BARS);
  return {
    kind: 'bars',
    title: 'Layers that gain most from a second bit',
    axis: 'Loss saved for each million weights in float',
    format: 'number',
    labels: rows.map(({ label }) => label),
    values: rows.map(({ gain }) => 1e6 * gain),
  };
}
