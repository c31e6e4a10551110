import type { VNode } from 'preact';
import { formatCount, formatInteger, formatPercent } from '../../src/protocol/format';
import type { MergeReport } from '../../src/protocol/merge';
import { ChartCards } from '../charts/ChartCard';
import { Facts, Notices } from '../shared/layout';

export function MergeReportView({ report }: { report: MergeReport }): VNode {
  const measured = report.conflictRate !== null;
  return (
    <>
      <Facts
        facts={[
          { label: 'Weights merged', value: formatCount(report.mergedWeights) },
          { label: 'Tensors merged', value: formatInteger(report.mergedTensors) },
          {
            label: 'Tensors copied',
            value: formatInteger(report.copied.length),
            hint: report.copied.slice(0, 20).join('\n'),
          },
          measured && { label: 'Sign conflicts', value: formatPercent(report.conflictRate) },
          measured && { label: 'Left at the base', value: formatPercent(report.leftAtBase) },
        ]}
      />
      <Notices notes={report.notes} />
      <div class="cards">
        <ChartCards charts={report.charts} />
      </div>
    </>
  );
}
