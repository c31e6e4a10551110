// The accuracy of a merge: as it was measured when it ran, or else on data that is picked now.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Comparison } from '../../src/protocol/api';
import type { MergeReport } from '../../src/protocol/merge';
import { host } from '../host';
import { Button } from '../shared/controls';
import { Card, Failure, Loaded, Tail } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import { AccuracyView } from './AccuracyView';

interface Props {
  path: string;
  experts: Comparison['references'];
  report?: MergeReport;
}

export function MergeAccuracy({ path, experts, report }: Props): VNode {
  const [data, setData] = useState(experts.map((expert) => expert.data ?? null));
  const [asked, setAsked] = useState<typeof data>();
  const [error, setError] = useState<unknown>();
  const query = useQuery('mergeAccuracy', asked && { path, data: asked });
  if (report?.accuracy) return <AccuracyView report={report.accuracy} tuning={report.tuning} />;

  async function pick(position: number): Promise<void> {
    const picked = await host.request('pickData', { model: experts[position].path });
    if (picked !== null) setData((before) => before.with(position, picked));
  }
  return (
    <>
      <Card
        title={query.value ? 'Data' : 'Accuracy is not measured yet'}
        caption="It comes only from running the models. Choose examples for at least one expert's task."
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
          {experts.map(({ label }, position) => (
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
