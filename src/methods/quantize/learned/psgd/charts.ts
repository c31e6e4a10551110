import { largestMagnitude } from '../../../../compute/numbers';
import { spread } from '../../../../evaluate/samples';
import type { Weights } from '../../../../graph/types';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { accuracyChart, sharesOf, shortModules, type Points } from '../../../charts';
import type { Draft } from '../../model/draft';
import type { PlannedLayer } from '../../model/types';
import { meanMagnitude } from '../levels';
import { headingOf } from './scaling';
import type { Accuracies, Trial } from './trials';

const MOST_BARS = 12;

/** Each layer's weights before and after. */
export function drawLayers(
  draft: Draft,
  layers: PlannedLayer[],
  both: Weights[],
  bitsOf: (layer: PlannedLayer) => number | undefined,
): Chart {
  const sidesOf = ({ name }: PlannedLayer): Float32Array[] =>
    both.map((each) => each.get(name) ?? new Float32Array());
  for (const layer of layers) {
    const top = 2 ** (layer.settings.bits - 1) - 1;
    const inSteps = bitsOf(layer) !== undefined;
    const series = sidesOf(layer).map((values, at) => {
      const reach = largestMagnitude(values) || 1;
      const points = sharesOf([values], -reach, reach, 105).map(([x, y]): [number, number] => [
        inSteps ? (x * top) / reach : x,
        y,
      ]);
      return { label: ['Before', 'After'][at], style: 'line' as const, points };
    });
    const chart: CurveChart = {
      kind: 'curve',
      title: 'Its weights, unrounded',
      caption: inSteps ? 'The grid points are the whole numbers.' : undefined,
      x: { label: inSteps ? 'Weight, in steps' : 'Weight', format: 'number' },
      y: { label: 'Share', format: 'percent' },
      series,
    };
    draft.layerCharts.set(layer.name, [chart]);
  }
  const shown = spread(layers, MOST_BARS);
  return {
    kind: 'bars',
    title: 'Distance from the target',
    axis: 'Mean, as a share of the mean magnitude',
    format: 'percent',
    paired: true,
    labels: shortModules(shown).flatMap((name) => [`${name}, before`, `${name}, after`]),
    values: shown.flatMap((layer) =>
      sidesOf(layer).map((values) => {
        const targets = new Float32Array(values.length);
        headingOf(values, bitsOf(layer)).target(values, targets);
        return (
          meanMagnitude(targets.map((x, at) => x - values[at])) /
          (meanMagnitude(sidesOf(layer)[0]) || 1)
        );
      }),
    ),
  };
}

/** `outcome` names what is done to the weights in the end. */
export function trialChart(before: Accuracies, { measures }: Trial, outcome: string): Chart {
  const all = [{ step: 0, measure: before }, ...measures];
  const pointsOf = (side: keyof Accuracies): Points =>
    all.map(({ step, measure }) => [step, measure[side]]);
  return accuracyChart(
    [
      { label: 'Unrounded', points: pointsOf('float') },
      { label: outcome, points: pointsOf('rounded') },
    ],
    before.float,
    'On the held-out examples, with activations in float.',
  );
}
