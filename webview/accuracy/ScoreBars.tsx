import type { VNode } from 'preact';
import type { TaskAccuracy } from '../../src/protocol/accuracy';
import { formatScore, titleOfMetric } from '../../src/protocol/accuracyText';
import { axis, Plot } from '../charts/Plot';
import { categoryColour } from '../charts/theme';

const GROUP_HEIGHT = 50;
const AXIS_AND_LEGEND_HEIGHT = 84;
const BASE_COLOUR = '#8a8a8a';

/** Each task's scores side by side. All tasks have the metric of the first. */
export function ScoreBars({
  tasks,
  names,
}: {
  tasks: TaskAccuracy[];
  names: Record<'base' | 'expert' | 'result', string>;
}): VNode {
  const [{ metric }] = tasks;
  const sides = (['base', 'expert', 'result'] as const).filter((side) =>
    tasks.some((task) => task[side] !== null),
  );
  const format = (value: number): string => formatScore(metric, value).replace('.0%', '%');
  return (
    <Plot
      label={`${metric} by task`}
      height={tasks.length * GROUP_HEIGHT + AXIS_AND_LEGEND_HEIGHT}
      inputs={[JSON.stringify(tasks)]}
      configure={(theme) => ({
        type: 'bar',
        data: {
          labels: tasks.map(({ name }) => name),
          datasets: sides.map((side) => ({
            label: names[side],
            data: tasks.map((task) => task[side]),
            borderRadius: 2,
            backgroundColor:
              side === 'base' ? BASE_COLOUR : categoryColour(theme, side === 'result' ? 0 : 1),
          })),
        },
        options: {
          indexAxis: 'y',
          scales: {
            x: {
              ...axis(
                metric === 'perplexity' ? 'Perplexity (lower is better)' : titleOfMetric(metric),
                format,
              ),
              suggestedMax: 1,
            },
            y: { grid: { display: false } },
          },
          plugins: {
            legend: { display: true, align: 'end', labels: { boxWidth: 10, boxHeight: 10 } },
            tooltip: {
              callbacks: {
                label: ({ dataset, raw }) =>
                  `${dataset.label}: ${formatScore(metric, Number(raw))}`,
              },
            },
          },
        },
      })}
    />
  );
}
