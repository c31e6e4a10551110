import { leastCosine, type ExpertLayer, type ExpertsRunReport } from '../protocol/experts';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatInteger,
  formatList,
  formatPercent,
  plural,
} from '../protocol/format';
import { bullets, paragraphs, table } from './terminal';

const DROPPED_SHOWN = 2;

function formatCosine(cosine: number | null): string {
  return cosine === null ? '–' : cosine.toFixed(3);
}

function rowOf(layer: ExpertLayer): string[] {
  const shareOf = (share: number): string =>
    `${formatPercent(share)} (${layer.shares.indexOf(share)})`;
  return [
    layer.name,
    formatInteger(layer.experts),
    formatCosine(layer.meanCosine),
    shareOf(Math.min(...layer.shares)),
    shareOf(Math.max(...layer.shares)),
    formatCosine(leastCosine(layer.nashCosines)),
    formatCosine(leastCosine(layer.meanCosines)),
    layer.agreed ? '' : 'no agreement',
  ];
}

/** Warnings are left to the caller, since they go to stderr. */
export function renderExperts(report: ExpertsRunReport): string {
  const { layers, dense, output, bytes = 0, seconds } = report;
  const heading = ['Layer', 'Experts', 'Cosine', 'Least share', 'Most share', 'Nash', 'Mean', ''];
  return paragraphs(
    table([heading, ...layers.map(rowOf)], 'lrrrrrrl'),
    [
      "Cosine: the mean between two experts' changes. Shares: of the Nash weights, with the expert's number.",
      "Nash and Mean: the lowest cosine of an expert's change with that merged step.",
    ].join('\n'),
    bullets(report.notes),
    dense
      ? [
          `Left out ${plural(dense.dropped.length, 'tensor')}: ${formatList(dense.dropped, DROPPED_SHOWN) || 'it has no routers'}.`,
          `Wrote ${output} (${dense.modelType}, ${formatCount(dense.weights)} weights, ${formatBytes(bytes)}) in ${formatDuration(seconds)}.`,
        ].join('\n')
      : `Compared the experts of ${plural(layers.length, 'layer')} in ${formatDuration(seconds)}.`,
  );
}
