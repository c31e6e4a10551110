import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatBytes, formatPercent } from '../../src/protocol/format';
import type { ReworkReport } from '../../src/protocol/rework';
import { ChartCards } from '../charts/ChartCard';
import { describeLatency, latencyFact } from '../shared/latency';
import { Facts, Notices } from '../shared/layout';
import { selectionOf } from '../shared/selection';
import { TableCard, type Order } from '../shared/TableCard';
import { bulkFacts, change, reworkColumns } from './layers';

export function ReworkReportView({ report }: { report: ReworkReport }): VNode {
  const { before, after, layers, latency, kind } = report;
  const [order, setOrder] = useState<Order>({ descending: false });
  const [selection, setSelection] = useState(selectionOf(undefined));
  const shrinks = kind !== 'adapt';
  return (
    <>
      {shrinks && (
        <Facts
          facts={[
            ...bulkFacts(before, after),
            after.sparsity >= 0.001 &&
              change('Zeros', formatPercent, before.sparsity, after.sparsity),
            change('Size on disk', formatBytes, before.bytes, after.bytes),
            change('With gzip', formatBytes, before.compressedBytes, after.compressedBytes),
            latencyFact(latency),
          ]}
        />
      )}
      {latency && <p class="muted">{describeLatency(latency)}</p>}
      <Notices notes={report.notes} />
      <div class="cards">
        <ChartCards charts={report.charts} />
      </div>
      {shrinks && (
        <TableCard
          id="reworked"
          nameLabel="Layer"
          rows={layers}
          titleOf={({ module }) => module}
          columns={reworkColumns(layers)}
          order={order}
          onOrder={setOrder}
          selection={selection}
          onSelect={setSelection}
        />
      )}
    </>
  );
}
