import type { VNode } from 'preact';
import type { Chart } from '../../src/protocol/charts';
import { Card } from '../shared/layout';
import { Bars } from './Bars';
import { CellMap } from './CellMap';
import { Curve } from './Curve';
import { Ranges } from './Ranges';
import { ThresholdBars } from './ThresholdBars';

/** Any chart that a method or a report describes. */
export function ChartCard({ chart }: { chart: Chart }): VNode {
  switch (chart.kind) {
    case 'bars':
      return (
        <Card title={chart.title}>
          {chart.threshold ? (
            <ThresholdBars key={chart.threshold.value} chart={chart} threshold={chart.threshold} />
          ) : (
            <Bars chart={chart} />
          )}
        </Card>
      );
    case 'curve':
      return (
        <Card title={chart.title} caption={chart.caption}>
          <Curve chart={chart} />
        </Card>
      );
    case 'ranges':
      return (
        <Card title={chart.title} caption={chart.caption} wide={chart.panels.length > 1}>
          <Ranges chart={chart} />
        </Card>
      );
    case 'heatmap':
      return (
        <Card title={chart.title} caption={chart.caption} wide={chart.columns.length > 6}>
          <CellMap chart={chart} />
        </Card>
      );
  }
}

export function ChartCards({ charts }: { charts: Chart[] }): VNode {
  return (
    <>
      {charts.map((chart) => (
        <ChartCard key={chart.title} chart={chart} />
      ))}
    </>
  );
}
