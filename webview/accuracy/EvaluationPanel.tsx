import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { EvaluateRequest } from '../../src/protocol/accuracy';
import { host } from '../host';
import { Button } from '../shared/controls';
import { Failure, Loaded, PageHeader, Tail } from '../shared/layout';
import { ParameterField } from '../shared/ParameterField';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import { shortName, withValue } from '../shared/values';
import { AccuracyView } from './AccuracyView';

/** One model on one data set, and against a reference if the user picks one. */
export function EvaluationPanel({
  label,
  first,
}: {
  label: string;
  first: EvaluateRequest;
}): VNode {
  const [request, setRequest] = useKept('request', first);
  const [error, setError] = useState<unknown>();
  const query = useQuery('evaluate', request);
  const options = useQuery('methods', {}).value?.evaluationOptions ?? [];
  const { model, data, against, parameters } = request;
  const replace = (key: 'data' | 'against', picking: Promise<string | null>): void =>
    void picking.then(
      (path) => path !== null && setRequest((before) => ({ ...before, [key]: path })),
      setError,
    );
  return (
    <main class="page">
      <PageHeader
        title={against === undefined ? label : `${label} vs ${shortName(against)}`}
        caption={<Tail text={data} />}
        actions={
          <>
            <Button onClick={() => replace('data', host.request('pickData', { model }))}>
              Other data…
            </Button>
            <Button
              onClick={() =>
                replace(
                  'against',
                  host.request('pickModel', {
                    title: 'The model to compare with',
                    except: [model],
                  }),
                )
              }
            >
              Compare with…
            </Button>
          </>
        }
      />
      {error !== undefined && <Failure error={error} />}
      <Loaded query={query}>{(report) => <AccuracyView report={report} />}</Loaded>
      <details class="field evaluation-options">
        <summary>Columns and other options</summary>
        {options.map((spec) => (
          <ParameterField
            key={spec.name}
            spec={spec}
            value={parameters?.[spec.name]}
            onChange={(value) =>
              setRequest({ ...request, parameters: withValue(parameters, spec.name, value) })
            }
          />
        ))}
      </details>
    </main>
  );
}
