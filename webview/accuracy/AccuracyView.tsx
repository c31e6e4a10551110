import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { AccuracyReport, Tuning } from '../../src/protocol/accuracy';
import {
  accuracyTable,
  formatDelta,
  formatEffectiveSamples,
  formatScore,
  titleOfMetric,
  type ExportFormat,
} from '../../src/protocol/accuracyText';
import { formatInteger, formatNumber, formatPercent } from '../../src/protocol/format';
import { ChartCard } from '../charts/ChartCard';
import { host } from '../host';
import { Button } from '../shared/controls';
import { Card, Facts, Failure, Notices, type Fact } from '../shared/layout';
import './accuracy.css';
import { ChangedExamples } from './ChangedExamples';
import { Scenes } from './Scenes';
import { ScoreBars } from './ScoreBars';

const EXPORTS: [ExportFormat, string][] = [
  ['json', 'JSON'],
  ['csv', 'CSV'],
  ['md', 'Markdown'],
];
const PRR_HINT = "The result's score as a share of the expert's";

function headline({ prr, tasks, routing }: AccuracyReport): (Fact | false)[] {
  const samples = {
    label: 'Test examples',
    value: formatInteger(tasks.reduce((total, task) => total + task.samples, 0)),
  };
  if (tasks.length > 1) {
    if (prr === null) return [samples];
    const [worst] = tasks.toSorted((a, b) => (a.prr ?? 1) - (b.prr ?? 1));
    return [
      { label: 'Mean PRR', value: formatPercent(prr), hint: PRR_HINT },
      { label: `Least retained: ${worst.name}`, value: formatPercent(worst.prr), hint: PRR_HINT },
      routing !== undefined && { label: 'Routed rightly', value: formatPercent(routing.accuracy) },
      routing !== undefined && {
        label: 'PRR given the head',
        value: formatPercent(routing.prrGivenHead),
        hint: "If each example is answered by its own task's head, as for a static merge",
      },
      samples,
    ];
  }
  const [{ metric, result, top5, delta, agreement, klDivergence, cosine, detection, sampling }] =
    tasks;
  return [
    {
      label: titleOfMetric(metric),
      value: `${formatScore(metric, result)}${sampling ? ' nats' : ''}`,
      hint: sampling && 'Per example. Higher is better',
    },
    sampling !== undefined && {
      label: 'Effective samples',
      value: formatEffectiveSamples(tasks[0]),
      hint: 'How many of the draws count. Near 1, the estimate is far too low',
    },
    detection !== undefined && {
      label: 'AP50',
      value: formatPercent(detection.ap50),
      hint: 'At an overlap of 0.5',
    },
    top5 !== null && { label: 'Top-5', value: formatPercent(top5) },
    delta !== null && { label: 'Delta', value: formatDelta(metric, delta) },
    agreement !== null &&
      metric !== 'agreement' && { label: 'Agreement', value: formatPercent(agreement) },
    klDivergence !== null && { label: 'KL divergence', value: formatNumber(klDivergence) },
    cosine !== null && metric !== 'cosine' && { label: 'Cosine', value: formatNumber(cosine, 4) },
    samples,
  ];
}

export function AccuracyView({
  report,
  tuning,
}: {
  report: AccuracyReport;
  tuning?: Tuning;
}): VNode {
  const [error, setError] = useState<unknown>();
  const { tasks } = report;
  const [header, ...rows] = accuracyTable(report);
  const names = {
    base: 'Base',
    expert: header.includes('Reference') ? 'Reference' : 'Expert',
    result: 'Result',
  };
  const compared = tasks.some(({ expert }) => expert !== null);
  const prrCaption = `; PRR is the share of the ${names.expert.toLowerCase()}'s score retained`;
  // Bars start at 0, which means nothing for a log-likelihood, and the longer would be the worse.
  const metrics = [...new Set(tasks.map(({ metric }) => metric))].filter(
    (metric) => metric !== 'log-likelihood',
  );
  const withChanges = tasks.filter(({ changedCount }) => changedCount > 0);
  const exportAs = (format: ExportFormat): void =>
    void host.request('exportAccuracy', { report, format }).catch(setError);
  return (
    <>
      <Facts facts={headline(report)} />
      {error !== undefined && <Failure error={error} />}
      <div class="cards">
        <Card
          title="By task"
          caption={
            compared &&
            `From running the models. The interval is for the delta, on the same examples${header.includes('PRR') ? prrCaption : ''}.`
          }
          actions={EXPORTS.map(([format, label]) => (
            <Button key={format} onClick={() => exportAs(format)}>
              Export {label}
            </Button>
          ))}
          wide
        >
          <div class="sideways">
            <table class="table scores" aria-label="Scores by task">
              <thead>
                <tr>
                  {header.map((title) => (
                    <th key={title}>{title}</th>
                  ))}
                </tr>
              </thead>
              <tbody>
                {rows.map((row) => (
                  <tr key={row[0]}>
                    {row.map((cell, column) => (
                      <td key={column}>{cell}</td>
                    ))}
                  </tr>
                ))}
              </tbody>
            </table>
          </div>
        </Card>
        {tasks.map(
          ({ name, detection }) =>
            detection && <Scenes key={name} scenes={detection.scenes} names={names} />,
        )}
        {compared &&
          metrics.map((metric) => (
            <Card key={metric} title="Scores">
              <ScoreBars tasks={tasks.filter((task) => task.metric === metric)} names={names} />
            </Card>
          ))}
        {report.routing && <ChartCard chart={report.routing.confusion} />}
        {tuning && <ChartCard chart={tuning.chart} />}
        {withChanges.length > 0 && <ChangedExamples tasks={withChanges} names={names} />}
      </div>
      <Notices notes={report.notes} />
    </>
  );
}
