// How a run of the loop went.
import { spread } from '../../../evaluate/samples';
import type { Chart, CurveChart } from '../../../protocol/charts';
import { accuracyChart, lossChart, type Points } from '../../charts';
import type { Change, Loop, Trained } from './loop';

const MOST_CHANGES = 80;

function changesChart(changes: Change[], unit: string): CurveChart {
  const shown = spread(changes, MOST_CHANGES);
  return {
    kind: 'curve',
    title: 'Changes of the mask',
    caption: `The ${unit} that left and that came back each time the mask was chosen. Once the sparsity has stopped rising, the two are alike.`,
    x: { label: 'Step', format: 'number' },
    y: { label: `Number of ${unit}`, format: 'number' },
    series: [
      { label: 'Pruned', style: 'line', points: shown.map((x) => [x.step, x.pruned]) },
      { label: 'Revived', style: 'line', points: shown.map((x) => [x.step, x.revived]) },
    ],
  };
}

export async function trainingCharts(
  { examiner, chooser, parameters }: Loop,
  { weights, changes, losses }: Trained,
): Promise<Chart[]> {
  const glancing = examiner.glancing();
  const [first, last] = [await glancing.accuracy(), await glancing.accuracy(weights)];
  const [before, after] = [0, 1].map((side): Points =>
    changes.flatMap(({ step, accuracies }) => (accuracies ? [[step, accuracies[side]]] : [])),
  );
  return [
    accuracyChart(
      [
        { label: 'Before a change', points: [[0, first], ...before, [parameters.steps, last]] },
        { label: 'Just after it', points: after },
      ],
      first,
      'The pruned path on some of the held-out examples, at some changes of the mask. The gap between the lines is what a change costs. Without labels, it is the agreement with the original.',
      'The original',
    ),
    changesChart(changes, chooser.unit),
    lossChart('Loss', losses, 'Cross-entropy, plus the divergence from the other path if any.'),
  ];
}
