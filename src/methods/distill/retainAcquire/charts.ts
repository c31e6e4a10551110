// What Retain while Acquiring draws.
import { sum } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { HostTensor } from '../../../graph/types';
import type { Chart, CurveChart } from '../../../protocol/charts';
import { heatmap } from '../../charts';
import type { Layer } from '../../model/types';
import { imagesChart } from '../../pictures';
import { AGREEMENT, linesChart } from '../dataFree/charts';
import { rowsOf, stacked } from '../dataFree/lessons';
import type { Lines } from '../dataFree/log';

export const ITERATION = 'Iteration';

/** The names of the lines in the log. */
export const LINES = {
  agreement: 'Agreement',
  acquired: 'New images',
  retained: 'Remembered images',
  afterTrial: 'Remembered, after the trial step',
  cosine: 'All layers',
};

export const cosineLine = ({ name }: Layer): string => `cosine: ${name}`;

export function agreementChart(lines: Lines): CurveChart {
  const chart = linesChart(AGREEMENT, ITERATION, lines, [['The student', LINES.agreement]]);
  const all = chart.series[0].points;
  const points = all.map(([round], at): [number, number] => {
    const mean = sum(all.slice(0, at + 1).map(([, share]) => share)) / (at + 1);
    return [round, Number(mean.toFixed(4))];
  });
  return { ...chart, series: [...chart.series, { label: 'Mean so far', style: 'dashed', points }] };
}

export function lossesChart(lines: Lines): CurveChart {
  const about = {
    title: 'Loss on new and remembered images',
    caption: lines.has(LINES.afterTrial)
      ? 'Where the trial step on new images raises the loss on the remembered ones, learning the one costs the other.'
      : "The student's distance from the teacher, before it learns from a batch.",
    y: { label: 'Mean absolute gap of the logits', format: 'number', log: true },
  } as const;
  const shown = [LINES.acquired, LINES.retained, LINES.afterTrial];
  return linesChart(
    about,
    ITERATION,
    lines,
    shown.map((line) => [line, line]),
  );
}

const MOST_COLUMNS = 12;

export function alignmentCharts(lines: Lines, layers: Layer[]): Chart[] {
  const rounds = lines.get(LINES.cosine)?.map(([round]) => round);
  if (!rounds) return [];
  const shown = spread(rounds, MOST_COLUMNS);
  const values = [LINES.cosine, ...layers.map(cosineLine)].map((line) => {
    const means = new Map(lines.get(line));
    return shown.map((round) => means.get(round) ?? null);
  });
  const map = heatmap({
    title: 'Alignment of the gradients',
    caption:
      'The cosine of the gradients on new and on remembered images. Above 0, a step for the one serves the other too.',
    rows: ['Layer', [LINES.cosine, ...layers.map(({ module }) => module)]],
    columns: [ITERATION, shown.map(String)],
    values,
    domain: [-1, 1],
  });
  return [{ ...map, diverging: true }];
}

export interface Recollection {
  epoch: number;
  images: HostTensor;
  /** The student's on the whole batch, at the end. */
  loss: number;
}

const SHOWN = { batches: 12, ofEach: 2 };

export function memoryCharts(all: Recollection[]): Chart[] {
  if (all.length === 0) return [];
  const batches = spread(all, SHOWN.batches);
  const count = Math.min(SHOWN.ofEach, all[0].images.shape[0]);
  const chart = imagesChart(
    'The memory',
    "Images of the remembered batches, the oldest first. Under each is its batch's epoch, and the student's loss on that batch at the end.",
    stacked(batches.map(({ images }) => rowsOf(images, 0, count))),
  );
  const labels = batches.flatMap(({ epoch, loss }) =>
    new Array<string>(count).fill(`${epoch}: ${loss.toPrecision(2)}`),
  );
  return [{ ...chart, labels }];
}
