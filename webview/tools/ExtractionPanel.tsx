import type { VNode } from 'preact';
import type { ToolDraft } from '../../src/protocol/api';
import { formatBytes, formatInteger, formatPercent } from '../../src/protocol/format';
import { EXTRACTION_PARAMETERS, type ExtractionReport } from '../../src/protocol/lora';
import { ChartCards } from '../charts/ChartCard';
import { host } from '../host';
import { Icon } from '../shared/controls';
import { Facts, Failure, Notices } from '../shared/layout';
import { RunBar } from '../shared/RunBar';
import { useOutcome } from './useOutcome';
import { useToolForm } from './useToolForm';

const MOST_NAMES_IN_HINT = 20;

function ExtractionView({ report }: { report: ExtractionReport }): VNode {
  const { matrices, whole, leftOut } = report;
  return (
    <>
      <Facts
        facts={[
          {
            label: 'Change kept',
            value: formatPercent(report.kept),
            hint: "The share of the fine-tune's squared change that the adapter carries. It is not accuracy.",
          },
          { label: 'Adapter', value: formatBytes(report.bytes) },
          { label: 'Fine-tune', value: formatBytes(report.modelBytes) },
          { label: 'Matrices factored', value: formatInteger(matrices.length) },
          {
            label: 'Saved whole',
            value: formatInteger(whole.length),
            hint: whole
              .slice(0, MOST_NAMES_IN_HINT)
              .map(({ name }) => name)
              .join('\n'),
          },
          leftOut.length > 0 && {
            label: 'Left out',
            value: formatInteger(leftOut.length),
            hint: leftOut
              .slice(0, MOST_NAMES_IN_HINT)
              .map(({ name, reason }) => `${name}: ${reason}`)
              .join('\n'),
          },
        ]}
      />
      <Notices warnings={report.warnings} />
      <div class="cards">
        <ChartCards charts={report.charts} />
      </div>
      <Notices notes={report.notes} />
    </>
  );
}

/** Turns a fine-tune into a LoRA adapter, and shows how much of it that keeps. */
export function ExtractionPanel({ draft }: { draft: ToolDraft }): VNode {
  const form = useToolForm(draft);
  const { model, base } = form;
  // It stays while the rank changes, since its curve is what a rank is chosen by.
  const [report, keep] = useOutcome<ExtractionReport>([model, base]);
  const parameters = form.valuesOf(EXTRACTION_PARAMETERS);
  return (
    <div class="split merge">
      <aside>
        <div class="form">
          {form.choice('model', 'Fine-tune', 'The fine-tune to make an adapter of')}
          {form.choice('base', 'Base', 'The model that it was fine-tuned from')}
          <section class="field">
            <h2>Adapter</h2>
            {form.fields(EXTRACTION_PARAMETERS)}
          </section>
        </div>
        <RunBar
          verbs={['Extract', 'Extracted']}
          placeholder="A folder"
          out={form.out}
          onOut={form.setOut}
          run={
            base === undefined
              ? undefined
              : (out, call) =>
                  host.request('extractAdapter', { model, base, out, parameters }, call).then(keep)
          }
        />
      </aside>
      <main class="page">
        {form.error !== undefined && <Failure error={form.error} />}
        {report ? (
          <ExtractionView report={report} />
        ) : (
          <div class="empty">
            <Icon name="layers" />
            <p>
              {base === undefined ? 'Choose the base, then extract' : 'Extract'} to see how much of
              the change each rank keeps.
            </p>
          </div>
        )}
      </main>
    </div>
  );
}
