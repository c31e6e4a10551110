import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Chart, ChartGroup } from '../../src/protocol/charts';
import { Dropdown } from '../shared/controls';
import { Card } from '../shared/layout';
import { Bars } from './Bars';
import { CellMap } from './CellMap';
import { Curve } from './Curve';
import { Images, MOST_FEW } from './Images';
import { Ranges } from './Ranges';
import { ThresholdBars } from './ThresholdBars';

function isWide(chart: Chart): boolean {
  if (chart.kind === 'heatmap') return chart.columns.length > 4;
  if (chart.kind === 'bars') return chart.labels.some(({ length }) => length > 32);
  if (chart.kind === 'curve') return chart.series.length > 5;
  if (chart.kind === 'images') return chart.labels !== undefined && chart.count > MOST_FEW;
  return chart.kind === 'ranges' && chart.panels.length > 1;
}

function Drawing({ chart }: { chart: Chart }): VNode {
  switch (chart.kind) {
    case 'bars':
      return chart.threshold ? (
        <ThresholdBars key={chart.threshold.value} chart={chart} threshold={chart.threshold} />
      ) : (
        <Bars chart={chart} />
      );
    case 'curve':
      return <Curve chart={chart} />;
    case 'ranges':
      return <Ranges chart={chart} />;
    case 'heatmap':
      return <CellMap chart={chart} />;
    case 'images':
      return <Images chart={chart} />;
  }
}

interface Props {
  chart: Chart;
  title?: string;
  actions?: ComponentChildren;
}

/** Any chart that a method or a report describes. */
export function ChartCard({ chart, title = chart.title, actions }: Props): VNode {
  const caption = 'caption' in chart ? chart.caption : undefined;
  return (
    <Card title={title} caption={caption} wide={isWide(chart)} actions={actions}>
      <Drawing chart={chart} />
    </Card>
  );
}

function groupOf(chart: Chart): ChartGroup | undefined {
  if (chart.kind === 'heatmap') return chart.series;
  return chart.kind === 'ranges' ? undefined : chart.group;
}

function GroupCard({ title, charts }: { title: string; charts: Chart[] }): VNode {
  const [chosen, setChosen] = useState<string>();
  const chart = charts.find((each) => each.title === chosen) ?? charts[0];
  const choices = charts.map((each) => ({
    value: each.title,
    label: groupOf(each)?.label ?? each.title,
  }));
  return (
    <ChartCard
      chart={chart}
      title={title}
      actions={
        <Dropdown label={title} value={chart.title} choices={choices} onChange={setChosen} />
      }
    />
  );
}

export function ChartCards({ charts }: { charts: Chart[] }): VNode {
  return (
    <>
      {charts.map((chart) => {
        const title = groupOf(chart)?.title;
        if (title === undefined) return <ChartCard key={chart.title} chart={chart} />;
        const group = charts.filter((other) => groupOf(other)?.title === title);
        return chart === group[0] && <GroupCard key={title} title={title} charts={group} />;
      })}
    </>
  );
}
