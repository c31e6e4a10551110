// An accuracy report as a table, for the terminal, the panel and exports alike.
import type { AccuracyReport, Metric, TaskAccuracy } from './accuracy';
import { formatInteger, formatNumber, formatPercent } from './format';

export const EXPORT_FORMATS = ['json', 'csv', 'md'] as const;
export type ExportFormat = (typeof EXPORT_FORMATS)[number];

export function titleOfMetric(metric: Metric): string {
  return metric === 'mAP' ? metric : metric[0].toUpperCase() + metric.slice(1);
}

function withSign(value: number, size: string, plus = '+'): string {
  return Number(size) === 0 ? size : `${value < 0 ? '−' : plus}${size}`;
}

export function formatScore(metric: Metric, value: number | null): string {
  if (metric === 'log-likelihood' && value !== null)
    return withSign(value, Math.abs(value).toFixed(2), '');
  return metric === 'perplexity' || metric === 'cosine'
    ? formatNumber(value, 4)
    : formatPercent(value);
}

/** Signed, and in points where the score is a percentage. */
export function formatDelta(metric: Metric, value: number | null): string {
  if (value === null) return formatNumber(null);
  if (metric === 'log-likelihood') return withSign(value, Math.abs(value).toFixed(3));
  const size =
    metric === 'perplexity' || metric === 'cosine'
      ? formatNumber(Math.abs(value))
      : Math.abs(value * 100).toFixed(1);
  return withSign(value, size);
}

export function formatEffectiveSamples({ sampling }: TaskAccuracy): string {
  if (!sampling) return formatNumber(null);
  return `${sampling.effectiveSamples.toFixed(1)} of ${formatInteger(sampling.draws)}`;
}

function formatInterval({ metric, interval }: TaskAccuracy): string {
  return interval?.map((end) => formatDelta(metric, end)).join(' to ') ?? formatNumber(null);
}

/** A header and a row per task, without the columns that no task has a figure for. */
export function accuracyTable({ tasks }: AccuracyReport): string[][] {
  const columns: [string, (task: TaskAccuracy) => string][] = [
    ['Task', ({ name }) => name],
    ['Metric', ({ metric }) => (metric === 'log-likelihood' ? `${metric} (nats)` : metric)],
    ['Examples', ({ samples }) => formatInteger(samples)],
    ['Base', ({ metric, base }) => formatScore(metric, base)],
    [
      tasks.some(({ base }) => base !== null) ? 'Expert' : 'Reference',
      ({ metric, expert }) => formatScore(metric, expert),
    ],
    ['Result', ({ metric, result }) => formatScore(metric, result)],
    ['Delta', ({ metric, delta }) => formatDelta(metric, delta)],
    ['95% interval', formatInterval],
    ['PRR', ({ prr }) => formatPercent(prr)],
    ['Effective samples', formatEffectiveSamples],
  ];
  const filled = columns.filter(([, cell]) =>
    tasks.some((task) => cell(task) !== formatNumber(null)),
  );
  return [
    filled.map(([title]) => title),
    ...tasks.map((task) => filled.map(([, cell]) => cell(task))),
  ];
}

/** A spreadsheet would run text that starts like a formula. */
function csvCell(value: string | number | null | undefined): string {
  if (typeof value !== 'string') return String(value ?? '');
  return `"${value.replace(/^[\s]*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
}

function asCsv({ tasks }: AccuracyReport): string {
  const keys = [
    'name',
    'metric',
    'samples',
    'base',
    'expert',
    'result',
    'delta',
    'prr',
    'top5',
    'agreement',
    'klDivergence',
    'cosine',
  ] as const;
  const sampled = tasks.some(({ sampling }) => sampling)
    ? (['draws', 'effectiveSamples', 'expertEffectiveSamples'] as const)
    : [];
  const rows = tasks.map((task) =>
    [
      ...keys.map((key) => task[key]),
      task.interval?.[0],
      task.interval?.[1],
      ...sampled.map((key) => task.sampling?.[key]),
    ].map(csvCell),
  );
  return [[...keys, 'deltaLow', 'deltaHigh', ...sampled], ...rows]
    .map((row) => `${row.join(',')}\r\n`)
    .join('');
}

function asMarkdown(report: AccuracyReport): string {
  const escaped = (text: string): string =>
    text.replace(/[\\`*_[\]<>|&!~]/g, '\\$&').replace(/\s+/g, ' ');
  const [header, ...rows] = accuracyTable(report).map((row) => row.map(escaped));
  const table = [header, header.map((_, column) => (column < 2 ? '---' : '---:')), ...rows].map(
    (row) => `| ${row.join(' | ')} |`,
  );
  const mean = report.prr === null ? [] : [`Mean PRR: ${formatPercent(report.prr)}`];
  return `${[table.join('\n'), ...mean, ...report.notes.map(escaped)].join('\n\n')}\n`;
}

export function exportAccuracy(report: AccuracyReport, format: ExportFormat): string {
  if (format === 'json')
    return `${JSON.stringify({ weightsmith: 1, kind: 'accuracy', ...report }, null, 2)}\n`;
  return format === 'csv' ? asCsv(report) : asMarkdown(report);
}
