import type { VNode } from 'preact';
import type { Chart } from '../../src/protocol/charts';
import { Card } from '../shared/layout';
import { Bars } from './Bars';
import { CellMap } from './CellMap';

/** Any chart that a method or a report describes. */
export function ChartCard({ chart }: { chart: Chart }): VNode {
  if (chart.kind === 'bars')
    return (
      <Card title={chart.title}>
        <Bars chart={chart} />
      </Card>
    );
  return (
    <Card title={chart.title} caption={chart.caption} wide={chart.columns.length > 6}>
      <CellMap chart={chart} />
    </Card>
  );
}
