// Results as text for people.
import type { AccuracyReport, FisherReport } from '../protocol/accuracy';
import { accuracyTable } from '../protocol/accuracyText';
import type { Chart, HeatmapChart } from '../protocol/charts';
import type { ModelDiff } from '../protocol/diff';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatInteger,
  formatList,
  formatNumber,
  formatPercent,
  formatSettings,
  formatShape,
  plural,
} from '../protocol/format';
import type {
  ConflictPreview,
  MergeReport,
  Report,
  RunReport,
  TensorOutcome,
} from '../protocol/merge';
import type { MethodCatalog } from '../protocol/methods';
import type { ModelSummary, TensorDetail, TensorInfo } from '../protocol/model';
import { formatGrid } from '../protocol/quantizedText';
import { renderQuantization } from './renderQuantization';
import { renderRework } from './renderRework';
import { renderSearch } from './renderSearch';
import { bullets, paragraphs, sparkline, table } from './terminal';

const TENSORS_SHOWN = 5;

export function renderModel(model: ModelSummary, tensors: TensorInfo[]): string {
  const rows = tensors.map(({ name, dtype, shape, bytes, quantized }) => [
    name,
    dtype,
    formatShape(shape),
    formatBytes(bytes),
    quantized ? formatGrid(quantized) : '',
  ]);
  const facts = [
    model.architecture,
    model.format,
    plural(model.tensorCount, 'tensor'),
    `${formatCount(model.parameters)} weights`,
    formatBytes(model.bytes),
  ];
  return paragraphs(
    table(
      [['Tensor', 'Type', 'Shape', 'Size', rows.some((row) => row[4]) ? 'Quantized' : ''], ...rows],
      'lllrl',
    ),
    `${model.label}: ${facts.filter(Boolean).join(', ')}`,
    model.quantization,
    model.adapter?.description,
    model.adapter && !model.adapter.applied && model.adapter.appliedPath
      ? `For the adapted weights, inspect ${model.adapter.appliedPath}`
      : undefined,
  );
}

export function renderTensor(tensor: TensorDetail): string {
  const { channels, histogram } = tensor;
  const plot = ({ min, max, counts }: typeof histogram): string =>
    `${formatNumber(min)} ${sparkline(counts, 48)} ${formatNumber(max)}`;
  const rows = [
    ['Min, max', `${formatNumber(tensor.min, 6)}, ${formatNumber(tensor.max, 6)}`],
    ['Mean, std', `${formatNumber(tensor.mean, 6)}, ${formatNumber(tensor.std, 6)}`],
    ['NaN or infinite', formatInteger(tensor.nonFinite)],
    [
      'Zeros',
      `${formatInteger(tensor.zeros)} (${formatPercent(tensor.zeros / tensor.matrix.rows / tensor.matrix.columns || 0)})`,
    ],
    ['Values', plot(histogram)],
  ];
  if (tensor.spread !== null) {
    const widest = `the widest (${channels.widest}) spans ${formatNumber(tensor.spread)} times the median`;
    rows.push(
      ['Channels', `${formatInteger(channels.count)} along axis ${channels.axis}; ${widest}`],
      ['Channel ranges', plot(channels.ranges)],
    );
  }
  return paragraphs(
    `${tensor.name}: ${tensor.dtype}, ${formatShape(tensor.shape)}, ${formatBytes(tensor.bytes)}`,
    tensor.quantized &&
      `Quantized to ${formatGrid(tensor.quantized)}. These are its dequantized values.`,
    table(rows, 'll'),
  );
}

function matrix({ title, rows, columns, cells, format }: HeatmapChart): string {
  const body = rows.map((row, index) => [
    row,
    ...cells[index].map((cell) =>
      (format === 'percent' ? formatPercent : formatNumber)(cell?.value),
    ),
  ]);
  return table([[title, ...columns], ...body], `l${'r'.repeat(columns.length)}`);
}

function conflictTable(heading: string, tensors: TensorOutcome[]): string {
  return table(
    [
      [heading, 'Conflicts'],
      ...tensors.map(({ name, conflictRate }) => [name, formatPercent(conflictRate)]),
    ],
    'lr',
  );
}

export function renderConflicts(
  preview: ConflictPreview,
  tensors: TensorOutcome[],
  notes: string[],
): string {
  return paragraphs(
    conflictTable('Tensor', tensors),
    preview.experts.length > 1 && matrix(preview.agreement),
    `${formatPercent(preview.conflictRate)} of all weights have a sign conflict.`,
    bullets(notes),
  );
}

export function renderDiff(diff: ModelDiff, withBase: boolean): string {
  const rows = [...diff.tensors, { name: 'All weights', ...diff.overall }].map((row) => [
    row.name,
    formatNumber(row.relativeError),
    row.cosine?.toFixed(6) ?? formatNumber(null),
    formatPercent(row.signFlips),
    withBase ? formatPercent(row.changeKept) : '',
  ]);
  const broken = diff.tensors.filter(({ nonFinite }) => nonFinite > 0).map(({ name }) => name);
  const lists: [string, string[]][] = [
    [`Only in ${diff.labels.a}`, diff.onlyInA],
    [`Only in ${diff.labels.b}`, diff.onlyInB],
    ['Not compared', diff.skipped.map(({ name, reason }) => `${name} (${reason})`)],
    ['NaN or infinity on one side, left out', broken],
  ];
  return paragraphs(
    table(
      [
        ['Tensor', 'Relative error', 'Cosine', 'Sign flips', withBase ? 'Change kept' : ''],
        ...rows,
      ],
      'lrrrr',
    ),
    bullets([
      ...lists
        .filter(([, names]) => names.length > 0)
        .map(([label, names]) => `${label}: ${formatList(names, 20)}.`),
      ...diff.notes,
    ]),
  );
}

export function renderAccuracy(report: AccuracyReport): string {
  const rows = accuracyTable(report);
  const [{ top5, agreement, klDivergence, cosine, changedCount }] = report.tasks;
  const details = [
    top5 !== null && `Top-5: ${formatPercent(top5)}.`,
    agreement !== null &&
      `Agreement: ${formatPercent(agreement)}. KL divergence: ${formatNumber(klDivergence)}.`,
    cosine !== null && `Cosine: ${formatNumber(cosine, 4)}.`,
    changedCount > 0 && `${plural(changedCount, 'answer')} changed.`,
  ];
  return paragraphs(
    table(rows, 'll'.padEnd(rows[0].length, 'r')),
    report.tasks.length > 1
      ? `Mean PRR: ${formatPercent(report.prr)}.`
      : details.filter(Boolean).join(' '),
    report.routing &&
      `${matrix(report.routing.confusion)}\nRouted rightly: ${formatPercent(report.routing.accuracy)}. Mean PRR if given the task's head: ${formatPercent(report.routing.prrGivenHead)}.`,
    bullets(report.notes),
  );
}

export function renderFisher({ tensors, samples, notes, output, seconds }: FisherReport): string {
  const largest = tensors.toSorted((a, b) => b.mean - a.mean).slice(0, TENSORS_SHOWN);
  return paragraphs(
    table(
      [
        ['Most sensitive', 'Mean Fisher value'],
        ...largest.map(({ name, mean }) => [name, formatNumber(mean)]),
      ],
      'lr',
    ),
    bullets(notes),
    `Wrote ${output} from ${plural(samples, 'example')} in ${formatDuration(seconds)}.`,
  );
}

/** The tables of experts by tasks that learned merges report, without those of single layers. */
function isByTask(chart: Chart): chart is HeatmapChart {
  return (
    chart.kind === 'heatmap' &&
    chart.columnAxis === 'Task' &&
    chart.title === (chart.series?.title ?? chart.title)
  );
}

function renderMerge(report: MergeReport, { methods }: MethodCatalog): string {
  const method = methods.find(({ id }) => id === report.method);
  const settings = method && formatSettings(method, report.parameters);
  const measured = report.conflictRate !== null;
  const experts = report.experts.map(({ name, matched, renamed, head }, index) => [
    name,
    formatInteger(matched),
    formatInteger(renamed),
    formatInteger(head.length),
    formatPercent(report.wins?.[index]),
  ]);
  const worst = report.tensors
    .toSorted((a, b) => (b.conflictRate ?? 0) - (a.conflictRate ?? 0))
    .slice(0, TENSORS_SHOWN);
  return paragraphs(
    `${method?.title} of ${plural(report.experts.length, 'expert')}${settings ? ` (${settings})` : ''}`,
    table([['Expert', 'Matched', 'Renamed', 'Head', 'Weights won'], ...experts], 'lrrrr'),
    Boolean(report.conflictRate) && conflictTable('Most conflicted', worst),
    ...(report.learning ? report.charts.filter(isByTask).map(matrix) : []),
    report.tuning &&
      `Tuned ${report.tuning.tuned.join(' and ')} over ${plural(report.tuning.candidates.length, 'candidate')}.`,
    report.accuracy && renderAccuracy(report.accuracy),
    bullets(report.notes),
    [
      `Merged ${formatCount(report.mergedWeights)} weights in ${plural(report.mergedTensors, 'tensor')}` +
        (report.copied.length > 0 ? ` and copied ${plural(report.copied.length, 'tensor')}.` : '.'),
      ...(measured
        ? [
            `Sign conflicts: ${formatPercent(report.conflictRate)}. Left at the base: ${formatPercent(report.leftAtBase)}.`,
          ]
        : []),
    ].join('\n'),
  );
}

export function renderReport(report: RunReport, catalog: MethodCatalog): string {
  const renderStep = (step: Report): string => {
    if (step.kind === 'merge') return renderMerge(step, catalog);
    const accuracy = step.accuracy && renderAccuracy(step.accuracy);
    if (step.kind === 'quantize') return renderQuantization(step, accuracy);
    const method = catalog.reworkMethods.find(({ id }) => id === step.method);
    return renderRework(step, method?.title ?? step.method, accuracy);
  };
  const steps = paragraphs(
    ...[...(report.earlier ?? []), report].flatMap((step) => [
      step.search && renderSearch(step.search),
      renderStep(step),
    ]),
    ...(report.evaluations ?? []).map(renderAccuracy),
  );
  return `${steps}\nWrote ${report.output} (${formatBytes(report.bytes)}) in ${formatDuration(report.seconds)}.`;
}
