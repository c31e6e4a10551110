import type { VNode } from 'preact';
import type { ToolDraft } from '../../src/protocol/api';
import {
  DENSE_MODEL_PARAMETERS,
  EXPERT_REPORT_PARAMETERS,
  leastCosine,
  PROPAGATION_PARAMETERS,
  type ExpertsReport,
} from '../../src/protocol/experts';
import { formatInteger, formatNumber } from '../../src/protocol/format';
import { ChartCards } from '../charts/ChartCard';
import { host } from '../host';
import { Facts, Failure, Loaded, Notices } from '../shared/layout';
import { RunBar } from '../shared/RunBar';
import { useQuery } from '../shared/useQuery';
import { useOutcome } from './useOutcome';
import { useToolForm } from './useToolForm';

function ExpertsView({
  report: { layers, charts, warnings, notes },
}: {
  report: ExpertsReport;
}): VNode {
  const disagreed = layers.filter(({ agreed }) => !agreed).length;
  const least = (step: 'nashCosines' | 'meanCosines'): string =>
    formatNumber(leastCosine(layers.flatMap((layer) => layer[step])), 2);
  const hint = "The lowest cosine between an expert's change and its layer's step.";
  return (
    <>
      <Facts
        facts={[
          { label: 'Layers', value: formatInteger(layers.length) },
          {
            label: 'Experts per layer',
            value: formatInteger(Math.max(...layers.map(({ experts }) => experts))),
          },
          { label: 'Without agreement', value: formatInteger(disagreed), alarming: disagreed > 0 },
          { label: 'Least served, Nash', value: least('nashCosines'), hint },
          { label: 'Least served, mean', value: least('meanCosines'), hint },
        ]}
      />
      <Notices warnings={warnings} notes={notes} />
      <div class="cards">
        <ChartCards charts={charts} />
      </div>
    </>
  );
}

/** How the experts inside a mixture-of-experts model relate, and a dense model made of them. */
export function ExpertsPanel({ draft }: { draft: ToolDraft }): VNode {
  const form = useToolForm(draft);
  const { model, base } = form;
  const query = useQuery('expertReport', {
    model,
    base,
    parameters: form.valuesOf(EXPERT_REPORT_PARAMETERS),
  });
  const propagates = form.valuesOf(DENSE_MODEL_PARAMETERS).form === 'propagated';
  const denseSpecs = DENSE_MODEL_PARAMETERS.filter(
    (spec) => propagates || !PROPAGATION_PARAMETERS.includes(spec),
  );
  const parameters = form.valuesOf([...EXPERT_REPORT_PARAMETERS, ...denseSpecs]);
  const [written, keep] = useOutcome<ExpertsReport>([model, base, parameters]);
  return (
    <div class="split merge">
      <aside>
        <div class="form">
          {form.choice('model', 'Model', 'The mixture-of-experts model')}
          {form.choice('base', 'Dense base', 'The dense model that its experts were grown from')}
          <section class="field">
            <h2>Bargaining</h2>
            {form.fields(EXPERT_REPORT_PARAMETERS)}
          </section>
          <section class="field">
            <h2>Dense model</h2>
            {form.fields(denseSpecs)}
          </section>
        </div>
        <RunBar
          verbs={['Write dense model', 'Written']}
          placeholder="A folder"
          out={form.out}
          onOut={form.setOut}
          run={
            query.value &&
            ((out, call) =>
              host.request('writeDenseModel', { model, base, out, parameters }, call).then(keep))
          }
        />
      </aside>
      <main class="page">
        {form.error !== undefined && <Failure error={form.error} />}
        <Loaded query={query}>{(report) => <ExpertsView report={written ?? report} />}</Loaded>
      </main>
    </div>
  );
}
