import type { Chart, CurveChart, ValueFormat } from '../../../protocol/charts';
import { formatPercent } from '../../../protocol/format';
import { sharesOf, type Points } from '../../charts';
import { imagesChart } from '../../pictures';
import type { Pair } from './probe';
import { stacked } from './rows';

const PAIRS_SHOWN = 12;
const BINS = 20;

export function confidenceChart(pairs: Pair[]): CurveChart {
  const shares = (side: 'real' | 'artificial'): Points =>
    sharesOf([Float32Array.from(pairs, (pair) => pair[side].confidence)], 0, 1, BINS);
  return {
    kind: 'curve',
    title: 'Confidence near the boundary',
    caption:
      'The probability of the likeliest class. Samples near the boundary lie to the left; those that fall short of it, or overshoot, lie to the right.',
    x: { label: 'Confidence', format: 'percent' },
    y: { label: 'Share of the inputs', format: 'percent' },
    series: [
      { label: 'Real inputs', points: shares('real') },
      { label: 'Artificial samples', points: shares('artificial') },
    ],
  };
}

/** Those that are kept come first. */
export function pairsChart(pairs: Pair[], classNames: string[]): Chart {
  const shown = pairs.toSorted((a, b) => Number(b.isKept) - Number(a.isKept)).slice(0, PAIRS_SHOWN);
  const images = shown.flatMap(({ real, artificial }) => [real, artificial]);
  return {
    ...imagesChart(
      'Inputs and their artificial samples',
      "Each input is followed by its sample (→), with the model's answer and confidence under both.",
      stacked(images),
    ),
    labels: images.map(
      ({ answer, confidence }, at) =>
        `${at % 2 ? '→ ' : ''}${classNames[answer] ?? answer}, ${formatPercent(confidence, 0)}`,
    ),
  };
}

function overSteps(
  title: string,
  caption: string,
  format: ValueFormat,
  label: string,
  points: Points,
): Chart {
  const x = { label: 'Step', format: 'number' } as const;
  return { kind: 'curve', title, caption, x, y: { label, format }, series: [{ label, points }] };
}

export function keptChart(points: Points): Chart {
  return overSteps(
    'Artificial samples that are kept',
    'It falls as the boundary moves away from the data. If it is near 0 from the start, raise the radius.',
    'percent',
    'Share of the batch',
    points,
  );
}

export function topLogitChart(points: Points): Chart {
  return overSteps(
    'The top logit of real inputs',
    'The extra class has the logit 0. A line that sinks below that means that all logits are being lowered, and the boundary is not being moved.',
    'number',
    'Mean top logit',
    points,
  );
}
