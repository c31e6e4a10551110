import { groupBy, placeOf } from '../analysis/modules';
import { sum } from '../compute/numbers';
import {
  formatBytes,
  formatDuration,
  formatInteger,
  formatPercent,
  plural,
} from '../protocol/format';
import type { ExtractedMatrix, ExtractionReport } from '../protocol/lora';
import { bullets, paragraphs, table } from './terminal';

function rowOf(kind: string, matrices: ExtractedMatrix[]): string[] {
  const ranks = matrices.map(({ rank }) => rank).sort((a, b) => a - b);
  const squared = sum(matrices.map(({ change }) => change ** 2));
  return [
    kind,
    formatInteger(matrices.length),
    [...new Set([ranks[0], ranks.at(-1)])].join(' to '),
    formatPercent(sum(matrices.map(({ change, kept }) => change ** 2 * kept)) / squared),
    formatBytes(sum(matrices.map(({ bytes }) => bytes))),
  ];
}

export function renderExtraction(report: ExtractionReport): string {
  const { matrices, whole, leftOut, unchanged } = report;
  const kinds = groupBy(matrices, ({ name }) => placeOf({ modulePath: name }).kind);
  const counts = [
    `Factored ${plural(matrices.length, 'matrix', 'matrices')}.`,
    whole.length > 0 &&
      `Saved ${plural(whole.length, 'tensor')} whole (${formatBytes(sum(whole.map(({ bytes }) => bytes)))}).`,
    unchanged > 0 && `Unchanged: ${formatInteger(unchanged)}.`,
    leftOut.length > 0 && `Changed but left out: ${formatInteger(leftOut.length)}.`,
  ];
  return paragraphs(
    table(
      [
        ['Module', 'Matrices', 'Rank', 'Change kept', 'Size'],
        ...[...kinds].map(([kind, group]) => rowOf(kind, group)),
      ],
      'lrrrr',
    ),
    bullets(report.notes),
    [
      counts.filter(Boolean).join(' '),
      `The adapter keeps ${formatPercent(report.kept)} of the squared change in ${formatPercent(report.bytes / report.modelBytes)} of the model's size.`,
      `Wrote ${report.output} (${formatBytes(report.bytes)}) in ${formatDuration(report.seconds)}.`,
    ].join('\n'),
  );
}
