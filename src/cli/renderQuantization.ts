import { formatBytes, formatNumber, formatPercent, plural } from '../protocol/format';
import type { Latency, LayerSettings, QuantizeReport } from '../protocol/quantize';
import { bullets, paragraphs, table } from './terminal';

const LAYERS_SHOWN = 5;

function describeSettings({
  method,
  bits,
  granularity,
  group_size: size,
  symmetric,
  sparsity,
}: LayerSettings): string {
  return `${method}, ${bits} bits ${granularity === 'group' ? `in groups of ${size}` : `per ${granularity}`}${symmetric ? '' : ', asymmetric'}${sparsity ? `, ${formatPercent(sparsity, 0)} zeroed` : ''}`;
}

/** `accuracy` is the report's, already rendered. */
export function renderQuantization(report: QuantizeReport, accuracy?: string): string {
  const { layers, latency, bytes, sourceBytes } = report;
  const counts = new Map<string, number>();
  for (const { settings } of layers) {
    const kind = settings ? describeSettings(settings) : 'kept in float';
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
  }
  const worst = layers
    .filter(({ settings }) => settings)
    .sort((a, b) => b.error - a.error)
    .slice(0, LAYERS_SHOWN);
  return paragraphs(
    table(
      [...counts].map(([kind, count]) => [plural(count, 'layer'), kind]),
      'rl',
    ),
    worst.length > 0 &&
      table(
        [
          ['Most changed', 'Weight error'],
          ...worst.map(({ module, error }) => [module, formatPercent(error, 2)]),
        ],
        'lr',
      ),
    accuracy,
    bullets(report.notes),
    [
      `Format: ${report.format}. Size: ${formatBytes(bytes)}, ${formatPercent(bytes / sourceBytes)} of ${formatBytes(sourceBytes)}. Weight error: ${formatPercent(report.error, 2)}.`,
      ...(latency ? [describeLatency(latency, 'in float')] : []),
    ].join('\n'),
  );
}

export function describeLatency(
  { outputMs, sourceMs, input, threads }: Latency,
  source: string,
): string {
  return `Latency: ${formatNumber(outputMs)} ms, against ${formatNumber(sourceMs)} ms ${source} (${input}, ${plural(threads, 'thread')}).`;
}
