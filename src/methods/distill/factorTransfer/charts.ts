import { allOf, sum } from '../../../compute/numbers';
import type { HostTensor } from '../../../graph/types';
import type { Chart } from '../../../protocol/charts';
import { heatmap, inGroup, lossChart, type Points } from '../../charts';
import type { Design } from './adapters';

const LONGEST_SIDE = 32;

/** A training that was left out has no points, and gets no chart. */
export function lossCharts(
  curves: Record<'paraphraser' | 'translator' | 'classes' | 'transfer', Points>,
): Chart[] {
  const all: [string, string, Record<string, Points>][] = [
    [
      'The student',
      "The labels' cross-entropy, and the mean gap between the two unit factors before beta multiplies it. Both should fall.",
      { 'Labels (L_cls)': curves.classes, 'Factors (L_FT)': curves.transfer },
    ],
    [
      'The paraphraser',
      "How far the teacher's features are from those rebuilt from its factor. If it still falls at the end, give it more steps.",
      { 'Reconstruction (L_rec)': curves.paraphraser },
    ],
    [
      'The translator alone',
      'The mean gap between the two unit factors, before the student moves.',
      { 'Factors (L_FT)': curves.translator },
    ],
  ];
  return all.flatMap(([part, caption, named]) => {
    const lines = Object.entries(named).map(([label, points]) => ({ label, points }));
    return lines[0].points.length > 0
      ? inGroup(lossChart('Loss', lines, caption), 'Loss', part)
      : [];
  });
}

/** Of the first example, as rows of places. */
function channelMeans({ shape, data }: HostTensor, { width, size: [rows] }: Design): number[][] {
  const places = shape[1] / width;
  const columns = places / rows;
  const meanAt = (place: number): number =>
    sum(allOf(width).map((channel) => Number(data[channel * places + place]))) / width;
  return allOf(Math.min(rows, LONGEST_SIDE)).map((row) =>
    allOf(Math.min(columns, LONGEST_SIDE)).map((column) =>
      Number(meanAt(row * columns + column).toPrecision(3)),
    ),
  );
}

/** Unit factors of one batch, by their labels, on one scale. */
export function factorCharts(factors: Record<string, HostTensor>, design: Design): Chart[] {
  const maps = Object.values(factors).map((factor) => channelMeans(factor, design));
  const all = maps.flat(2);
  const title = 'The factor of one example';
  const numbered = (items: unknown[]): string[] => items.map((_, at) => String(at + 1));
  return Object.keys(factors).map((label, at) =>
    heatmap({
      title: `${title}: ${label}`,
      caption: `Each place's mean over the channels, for up to ${LONGEST_SIDE} places a side. After training, the student's should look like the teacher's.`,
      series: { title, label },
      rows: ['Row', numbered(maps[at])],
      columns: [
        design.taps.teacher.layout === 'tokens' ? 'Token' : 'Column',
        numbered(maps[at][0]),
      ],
      values: maps[at],
      domain: [Math.min(0, ...all), Math.max(0, ...all) || 1],
    }),
  );
}
