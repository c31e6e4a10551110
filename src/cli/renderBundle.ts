import { formatDuration, formatList, formatNumber } from '../protocol/format';
import type { BundleExportReport, RouteReport } from '../protocol/learned';
import { bullets, paragraphs, table } from './terminal';

const LONGEST_EXAMPLE = 60;

export function renderRoutes({ experts, examples, notes }: RouteReport): string {
  const rows = examples.map(({ example, selected, residuals, answer }) => [
    example.replace(/\s+/g, ' ').slice(0, LONGEST_EXAMPLE),
    selected.join(' + '),
    answer ?? '',
    ...residuals.map((residual) => formatNumber(residual)),
  ]);
  return paragraphs(
    table(
      [['Example', 'Experts', 'Answer', ...experts], ...rows],
      `lll${'r'.repeat(experts.length)}`,
    ),
    bullets(["The figures are residuals: the smallest is the likeliest expert's.", ...notes]),
  );
}

export function renderBundleExport({ form, experts, output, seconds }: BundleExportReport): string {
  const what = form === 'routed' ? 'a graph that routes among' : 'a static merge of';
  return `Wrote ${output}, ${what} ${formatList(experts)}, in ${formatDuration(seconds)}.`;
}
