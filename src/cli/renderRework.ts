import { formatBytes, formatCount, formatPercent, formatShape } from '../protocol/format';
import type { Footprint, ReworkReport } from '../protocol/rework';
import { describeLatency } from './renderQuantization';
import { bullets, paragraphs, table } from './terminal';

const LAYERS_SHOWN = 12;

/** `accuracy` is the report's, already rendered. */
export function renderRework(report: ReworkReport, title: string, accuracy?: string): string {
  const { before, after, latency } = report;
  const changed = report.layers.filter(
    ({ shape, sourceShape, sparsity }) =>
      Number(sparsity) >= 0.01 || shape?.join() !== sourceShape.join(),
  );
  const row = (label: string, of: (footprint: Footprint) => string): string[] => [
    label,
    of(before),
    of(after),
  ];
  return paragraphs(
    title,
    changed.length > 0 &&
      table(
        [
          ['Layer', 'Shape', 'Before', 'Zeros'],
          ...changed
            .slice(0, LAYERS_SHOWN)
            .map(({ module, shape, sourceShape, sparsity }) => [
              module,
              formatShape(shape ?? sourceShape),
              formatShape(sourceShape),
              formatPercent(sparsity),
            ]),
          ...(changed.length > LAYERS_SHOWN
            ? [[`and ${changed.length - LAYERS_SHOWN} more`, '', '', '']]
            : []),
        ],
        'lrrr',
      ),
    table(
      [
        [
          '',
          report.kind === 'distill' ? 'Teacher' : 'Before',
          report.kind === 'distill' ? 'Student' : 'After',
        ],
        row('Weights in layers', ({ weights }) => formatCount(weights)),
        ...(after.multiplyAdds === null
          ? []
          : [row('Multiply-adds', (x) => formatCount(x.multiplyAdds ?? 0))]),
        row('Zeros', ({ sparsity }) => formatPercent(sparsity)),
        row('Size', ({ bytes }) => formatBytes(bytes)),
        row('With gzip', ({ compressedBytes }) => formatBytes(compressedBytes)),
      ],
      'lrr',
    ),
    accuracy,
    bullets(report.notes),
    latency && describeLatency(latency, 'before'),
  );
}
