import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Chart, HeatmapChart } from '../../src/protocol/charts';
import { Dropdown } from '../shared/controls';
import { Card } from '../shared/layout';
import { Bars } from './Bars';
import { CellMap } from './CellMap';
import { Curve } from './Curve';
import { Ranges } from './Ranges';
import { ThresholdBars } from './ThresholdBars';

function isWide({ columns }: HeatmapChart): boolean {
  return columns.length > 4;
}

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
        <Card title={chart.title} caption={chart.caption} wide={chart.series.length > 4}>
          {' '}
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
        <Card title={chart.title} caption={chart.caption} wide={isWide(chart)}>
          <CellMap chart={chart} />
        </Card>
      );
  }
}

function SeriesCard({ title, maps }: { title: string; maps: HeatmapChart[] }): VNode {
  const [chosen, setChosen] = useState<string>();
  const chart = maps.find((map) => map.title === chosen) ?? maps[0];
  const choices = maps.map((map) => ({ value: map.title, label: map.series?.label ?? map.title }));
  return (
    <Card
      title={title}
      caption={chart.caption}
      wide={isWide(chart)}
      actions={
        <Dropdown label={title} value={chart.title} choices={choices} onChange={setChosen} />
      }
    >
      <CellMap chart={chart} />
    </Card>
  );
}

export function ChartCards({ charts }: { charts: Chart[] }): VNode {
  const maps = charts.filter((chart) => chart.kind === 'heatmap');
  return (
    <>
      {charts.map((chart) => {
        const title = chart.kind === 'heatmap' ? chart.series?.title : undefined;
        if (title === undefined) return <ChartCard key={chart.title} chart={chart} />;
        const series = maps.filter((map) => map.series?.title === title);
        return chart === series[0] && <SeriesCard key={title} title={title} maps={series} />;
      })}
    </>
  );
}
