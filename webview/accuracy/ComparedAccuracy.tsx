// A model's accuracy beside that of its references, on data that is picked now.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { AccuracyReport } from '../../src/protocol/accuracy';
import type { Comparison } from '../../src/protocol/api';
import type { Call } from '../../src/protocol/channel';
import { host } from '../host';
import { Button } from '../shared/controls';
import { Card, Failure, Loaded, Tail } from '../shared/layout';
import { useLoad } from '../shared/useQuery';
import { AccuracyView } from './AccuracyView';

/** One task for each reference that has data. */
async function measureAgainstEach(
  { subject, references }: Comparison,
  data: (string | null)[],
  call: Call<AccuracyReport>,
): Promise<AccuracyReport> {
  const reports: AccuracyReport[] = [];
  for (const [position, { path, label }] of references.entries()) {
    const examples = data[position];
    if (examples === null) continue;
    const request = { model: subject.path, data: examples, against: path };
    const report = await host.request('evaluate', request, call);
    reports.push({ ...report, tasks: report.tasks.map((task) => ({ ...task, name: label })) });
  }
  const shares = reports.flatMap(({ prr }) => prr ?? []);
  return {
    prr: shares.length > 0 ? shares.reduce((total, share) => total + share) / shares.length : null,
    tasks: reports.flatMap(({ tasks }) => tasks),
    notes: [...new Set(reports.flatMap(({ notes }) => notes))],
  };
}

export function ComparedAccuracy({ comparison }: { comparison: Comparison }): VNode {
  const { subject, references, merged } = comparison;
  const [data, setData] = useState(references.map((reference) => reference.data ?? null));
  const [asked, setAsked] = useState<typeof data>();
  const [error, setError] = useState<unknown>();
  const measure = (call: Call<AccuracyReport>): Promise<AccuracyReport> =>
    merged
      ? host.request('mergeAccuracy', { path: subject.path, data: asked ?? [] }, call)
      : measureAgainstEach(comparison, asked ?? [], call);
  const query = useLoad(asked && JSON.stringify(asked), measure);

  async function pick(position: number): Promise<void> {
    const picked = await host.request('pickData', { model: references[position].path });
    if (picked !== null) setData((before) => before.with(position, picked));
  }
  return (
    <>
      <Card
        title={query.value ? 'Data' : 'Accuracy is not measured yet'}
        caption={`It comes only from running the models. Choose examples ${merged ? "for at least one expert's task" : 'to compare them on'}.`}
        actions={
          <Button
            primary
            disabled={data.every((each) => each === null)}
            onClick={() => setAsked(data)}
          >
            Measure accuracy
          </Button>
        }
      >
        <div class="task-data">
          {references.map(({ label }, position) => (
            <div key={label}>
              <span>{label}</span>
              <button
                class="link"
                aria-label={`Choose data for ${label}`}
                onClick={() => void pick(position).catch(setError)}
              >
                {data[position] === null ? 'Choose data…' : <Tail text={data[position]} />}
              </button>
            </div>
          ))}
        </div>
      </Card>
      {error !== undefined && <Failure error={error} />}
      <Loaded query={query}>{(accuracy) => <AccuracyView report={accuracy} />}</Loaded>
    </>
  );
}
