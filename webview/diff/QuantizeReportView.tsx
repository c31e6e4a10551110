import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { QuantizeReport } from '../../src/protocol/quantize';
import { ChartCards } from '../charts/ChartCard';
import { layerColumns, layerTitle } from '../plan/layerColumns';
import { outcomeFacts } from '../plan/Summary';
import { describeLatency, latencyFact } from '../shared/latency';
import { Facts, Notices, Tail } from '../shared/layout';
import { selectionOf } from '../shared/selection';
import { TableCard, type Order } from '../shared/TableCard';

export function QuantizeReportView({ report }: { report: QuantizeReport }): VNode {
  const { layers, latency } = report;
  const withCharts = layers.find(({ charts }) => charts?.length);
  const [order, setOrder] = useState<Order>({ descending: false });
  const [selection, setSelection] = useState(selectionOf(withCharts?.name));
  const layer = layers.find(({ name }) => name === selection.cursor);
  return (
    <>
      <Facts facts={[...outcomeFacts(report, 'Size on disk'), latencyFact(latency)]} />
      <p class="muted">
        Weight error is not accuracy.{' '}
        {latency
          ? describeLatency(latency)
          : 'Latency was not measured, and a smaller model is not always a faster one.'}
      </p>
      <Notices notes={report.notes} />
      <TableCard
        id="quantized"
        caption={withCharts && 'Select a layer to see what its method did.'}
        nameLabel="Layer"
        rows={layers}
        titleOf={layerTitle}
        columns={layerColumns(report)}
        order={order}
        onOrder={setOrder}
        selection={selection}
        onSelect={setSelection}
      >
        {layer?.adjusted && <p class="muted">Adjusted: {layer.adjusted}</p>}
      </TableCard>
      {layer && withCharts && (
        <>
          <h2>
            <Tail text={layerTitle(layer)} title={layer.name} />
          </h2>
          <div class="cards">
            <ChartCards charts={layer.charts ?? []} />
            {!layer.charts?.length && <p class="muted">This layer has no charts.</p>}
          </div>
          {report.charts.length > 0 && <h2>The whole model</h2>}
        </>
      )}
      <div class="cards">
        <ChartCards charts={report.charts} />
      </div>
    </>
  );
}
