// What can be done with a MASS bundle: routing examples, and exporting it.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Comparison } from '../../src/protocol/api';
import { formatPercent } from '../../src/protocol/format';
import type { RouteReport } from '../../src/protocol/learned';
import type { MergeReport } from '../../src/protocol/merge';
import { ChartCard } from '../charts/ChartCard';
import { host } from '../host';
import { Button, Checkbox, Segmented } from '../shared/controls';
import { Card, Failure, Loaded, Tail } from '../shared/layout';
import { RunBar } from '../shared/RunBar';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import './learned.css';

const SHOWN = 100;
const FORMS = [
  { value: 'routed', label: 'Routed ONNX graph' },
  { value: 'static', label: 'Static checkpoint' },
];

function Routes({ report: { experts, examples, threshold } }: { report: RouteReport }): VNode {
  const [chosen, setChosen] = useState(0);
  const { residuals, probabilities, example } = examples[chosen] ?? examples[0];
  const bars = { kind: 'bars', labels: experts, categorical: true } as const;
  return (
    <>
      <div class="changed">
        <table class="table routes" aria-label="Routed examples">
          <thead>
            <tr>
              <th>Example</th>
              <th>Experts</th>
              <th>Answer</th>
            </tr>
          </thead>
          <tbody>
            {examples.map((each, at) => (
              <tr key={each.index} aria-selected={at === chosen} onClick={() => setChosen(at)}>
                <td title={each.example}>
                  <button onClick={() => setChosen(at)}>{each.example}</button>
                </td>
                <td>{each.selected.join(' + ')}</td>
                <td>{each.answer}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      <div class="cards">
        <ChartCard
          chart={{
            ...bars,
            title: `Residuals of ${example.slice(0, 40)}`,
            axis: 'Outside the subspace; lower is likelier',
            format: 'number',
            values: residuals,
          }}
        />
        <ChartCard
          chart={{
            ...bars,
            title: 'Weights',
            axis: `Selected from ${formatPercent(threshold, 0)}`,
            format: 'percent',
            values: probabilities,
          }}
        />
      </div>
    </>
  );
}

export function BundleView({
  subject,
  report,
}: Pick<Comparison, 'subject'> & { report: MergeReport }): VNode {
  const names = report.experts.map(({ name }) => name);
  const { test_data: testData, data: ownData } = report.recipe.steps[0].merge?.experts[0] ?? {};
  const [data, setData] = useKept('routed data', testData ?? ownData);
  const [form, setForm] = useKept('export form', 'routed');
  const [selected, setSelected] = useKept('exported experts', names.slice(0, 1));
  const [out, setOut] = useKept('export', `${subject.label}-export`);
  const [error, setError] = useState<unknown>();
  const bundle = subject.path;
  const routes = useQuery(
    'routeExamples',
    data === undefined ? undefined : { bundle, data, parameters: { samples: SHOWN } },
  );
  const experts = form === 'static' ? selected : [];
  const pickData = (): void =>
    void host
      .request('pickData', { model: bundle })
      .then((path) => setData(path ?? data), setError);
  return (
    <>
      {error !== undefined && <Failure error={error} />}
      <Card
        title="Route examples"
        caption={
          data === undefined ? (
            'Choose data to see which experts each example selects.'
          ) : (
            <Tail text={data} />
          )
        }
        actions={<Button onClick={pickData}>Choose data…</Button>}
      >
        <Loaded query={routes}>{(found) => <Routes key={data} report={found} />}</Loaded>
      </Card>
      <Card
        title="Export"
        caption={
          form === 'static'
            ? 'The merge of the ticked experts, as an ordinary model with no router.'
            : 'One graph for onnxruntime, which picks the likeliest expert for each batch and answers with its head.'
        }
        actions={<Segmented label="Form" value={form} choices={FORMS} onChange={setForm} />}
      >
        {form === 'static' && (
          <div class="ticks">
            {names.map((name) => (
              <Checkbox
                key={name}
                checked={selected.includes(name)}
                onChange={(on) =>
                  setSelected(names.filter((x) => (x === name ? on : selected.includes(x))))
                }
              >
                {name}
              </Checkbox>
            ))}
          </div>
        )}
        <RunBar
          verbs={['Export', 'Exported']}
          out={out}
          onOut={setOut}
          run={
            form === 'static' && experts.length === 0
              ? undefined
              : (to, call) => host.request('exportBundle', { bundle, experts, out: to }, call)
          }
        />
      </Card>
    </>
  );
}
