// Sliders that say which tasks of a ReACT merge matter most, and what each then scores.
import type { VNode } from 'preact';
import type { Comparison } from '../../src/protocol/api';
import { formatInteger, formatNumber, formatPercent } from '../../src/protocol/format';
import type { PreferenceView as View } from '../../src/protocol/learned';
import type { MergeReport } from '../../src/protocol/merge';
import type { MergeStep } from '../../src/protocol/recipe';
import { ChartCard } from '../charts/ChartCard';
import { categoryColour, useTheme } from '../charts/theme';
import { host } from '../host';
import { Dropdown, Slider } from '../shared/controls';
import { Card, Facts, Loaded } from '../shared/layout';
import { RunBar } from '../shared/RunBar';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import './learned.css';

const STEP = 0.05;

function ScoreBar({ task, colour }: { task: View['tasks'][number]; colour: string }): VNode {
  const { uncorrected, result, expert } = task;
  const title = `Uncorrected ${formatPercent(uncorrected)}, now ${formatPercent(result)}, expert ${formatPercent(expert)}`;
  return (
    <div class="score-bar" role="img" aria-label={title} title={title}>
      <span class="fill" style={{ width: `${100 * result}%`, background: colour }} />
      <span class="mark uncorrected" style={{ left: `${100 * uncorrected}%` }} />
      <span class="mark" style={{ left: `${100 * expert}%` }} />
    </div>
  );
}

/** The same merge under another preference. The start is tuned again, to the same values. */
function stepWith({ recipe }: MergeReport, preference: number[]): MergeStep | undefined {
  const step = recipe.steps[0].merge;
  const experts = step?.experts.map((expert, at) => ({
    ...expert,
    parameters: { preference: preference[at] },
  }));
  return step && experts && { ...step, experts };
}

export function PreferenceView({
  subject,
  report,
}: Pick<Comparison, 'subject'> & { report: MergeReport }): VNode {
  const theme = useTheme();
  const given = [report.parameters.preference].flat().map(Number);
  const [preference, setPreference] = useKept(
    'preference',
    given.map((share) => share / Math.max(...given) / 2),
  );
  const [pair, setPair] = useKept<[number, number]>('pair', [0, 1]);
  const [out, setOut] = useKept('preferred', `${subject.label}-preferred`);
  const query = useQuery('explorePreferences', { path: subject.path, preference, pair }, true);
  const move = (task: number, share: number): void => {
    const moved = preference.with(task, share);
    setPreference(moved.some((value) => value > 0) ? moved : moved.with(task, STEP));
  };
  const choices = report.experts.map(({ name }, at) => ({ value: String(at), label: name }));
  const pickers = ['Across', 'Up'].map((label, side) => (
    <Dropdown
      key={label}
      label={label}
      value={String(pair[side])}
      choices={choices}
      onChange={(value) => {
        const other = pair[1 - side] === Number(value) ? pair[side] : pair[1 - side];
        setPair(side === 0 ? [Number(value), other] : [other, Number(value)]);
      }}
    />
  ));
  const step = stepWith(report, preference);
  return (
    <Loaded query={query}>
      {(view) => (
        <>
          <Facts
            facts={[
              { label: 'Mean PRR', value: formatPercent(view.prr) },
              { label: 'Uncorrected', value: formatPercent(view.uncorrectedPrr) },
              {
                label: 'Uniformity',
                value: formatNumber(view.uniformity),
                hint: "1 where each task's shortfall is in inverse proportion to its share",
              },
              {
                label: 'Hypervolume',
                value: formatNumber(view.hypervolume),
                hint: 'The area under the trade-off',
              },
              { label: 'Test examples', value: formatInteger(view.samples) },
            ]}
          />
          <div class="cards">
            <Card
              title="Preferences"
              caption="Accuracy on the test examples. The dotted mark is the uncorrected merge, and the solid one the expert."
            >
              <div class="preferences">
                {view.tasks.map((task, at) => (
                  <div key={task.name} class="preference">
                    <strong>{task.name}</strong>
                    <Slider
                      label={`Preference for ${task.name}`}
                      min={0}
                      max={1}
                      step={STEP}
                      value={preference[at]}
                      onInput={(share) => move(at, share)}
                    />
                    <span class="muted">{formatPercent(task.share, 0)}</span>
                    <ScoreBar task={task} colour={categoryColour(theme, at)} />
                    <output aria-label={`Accuracy of ${task.name}`}>
                      {formatPercent(task.result)}
                    </output>
                  </div>
                ))}
              </div>
              <RunBar
                verbs={['Export this point', 'Exported']}
                out={out}
                onOut={setOut}
                run={
                  step &&
                  ((to, call) =>
                    host.request('runMerge', { step, out: to, seed: report.recipe.seed }, call))
                }
              />
            </Card>
            <ChartCard
              chart={{
                ...view.front,
                caption: 'As the share of two tasks moves from one to the other.',
              }}
              actions={choices.length > 2 && pickers}
            />
            {view.triangle && <ChartCard chart={view.triangle} />}
          </div>
        </>
      )}
    </Loaded>
  );
}
