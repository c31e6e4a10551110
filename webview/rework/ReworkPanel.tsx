import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { ReworkDraft } from '../../src/protocol/api';
import { NoDataError } from '../../src/protocol/errors';
import { optionsBeside, type MethodCatalog } from '../../src/protocol/methods';
import { REWORK_WORDS, type ReworkPreview } from '../../src/protocol/rework';
import { AUTO } from '../../src/protocol/search';
import { host } from '../host';
import { Button, Icon } from '../shared/controls';
import { Failure, Loaded, Notices, ProgressBar } from '../shared/layout';
import { following, LiveCharts, type Live } from '../shared/LiveCharts';
import { RunBar } from '../shared/RunBar';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import { endingOf } from '../shared/values';
import { offersFor, relevant, stepOf, type Form } from './form';
import { Outlook } from './Outlook';
import { ReworkFields } from './ReworkFields';
import './rework.css';

function Workbench({ draft, catalog }: { draft: ReworkDraft; catalog: MethodCatalog }): VNode {
  const { kind } = draft;
  const [form, setForm] = useKept<Form>('form', {
    model: draft.model,
    data: draft.data,
    values: {},
  });
  const [out, setOut] = useKept('out', draft.out);
  const [sideError, setSideError] = useState<unknown>();
  const [live, setLive] = useState<Live>();
  const change = (changes: Partial<Form>): void => {
    setSideError(undefined);
    setForm((now) => ({ ...now, ...changes }));
  };

  const offers = offersFor(
    form,
    [...catalog.automatic, ...catalog.reworkMethods].filter((method) => method.kind === kind),
  );
  const { method } =
    offers.find((each) => each.method.id === form.method && !each.obstacle) ?? offers[0];
  const values = form.values[method.id] ?? {};
  const specs = relevant(
    [...method.parameters, ...optionsBeside(method, catalog.reworkOptions)],
    method,
    form,
    values,
  );
  const step = stepOf(form, method, specs);
  // Asked again after each run, which may have left stages to go on from.
  const query = useQuery(
    'previewRework',
    live ? undefined : { kind, step, out: endingOf(out) },
    true,
  );
  // A rule that is refused can be mended only in the table, so that stays.
  const last = useRef<{ model: string; preview: ReworkPreview }>(undefined);
  if (query.value && !query.loading) last.current = { model: form.model, preview: query.value };
  const preview =
    query.value ?? (last.current?.model === form.model ? last.current.preview : undefined);

  // A distillation that is named and runs without data would not use any.
  const usesData = kind !== 'distill' || method.id === AUTO;
  const wantsData = usesData && query.error instanceof NoDataError && form.data === undefined;
  const failure = sideError ?? (wantsData ? undefined : query.error);
  const { verb, done } = REWORK_WORDS[kind];

  return (
    <div class="split rework">
      <aside>
        <ReworkFields
          kind={kind}
          form={form}
          offers={offers}
          method={method}
          specs={specs}
          resolved={query.value?.parameters}
          change={change}
          onError={setSideError}
        />
        <RunBar
          verbs={[verb, done]}
          out={out}
          onOut={setOut}
          forecast={query.loading ? undefined : query.value?.forecast}
          onProgress={(progress) => setLive((before) => following(before, progress))}
          run={
            query.error === undefined
              ? (to, call) => host.request('runRework', { kind, step, out: to }, call)
              : undefined
          }
        >
          <Button
            disabled={query.error !== undefined}
            onClick={() => void host.request('saveRework', { kind, step }).catch(setSideError)}
          >
            Save recipe…
          </Button>
        </RunBar>
      </aside>
      <main class="page">
        {failure !== undefined && <Failure error={failure} />}
        {wantsData && (
          <div class="empty">
            <Icon name="database" />
            <p>Choose data to learn from.{method.needs.labels && ' It needs labels.'}</p>
          </div>
        )}
        <LiveCharts live={live} />
        {!preview && query.loading && <ProgressBar progress={query.progress} />}
        {preview && kind !== 'adapt' && (
          <div class={query.error === undefined ? 'current' : 'stale'}>
            <Outlook
              preview={preview}
              rules={kind === 'prune' ? (form.layers ?? []) : undefined}
              onRules={(layers) => change({ layers })}
            />
          </div>
        )}
        {kind === 'adapt' && query.error === undefined && !live?.curve && (
          <div class="empty">
            <Icon name="beaker" />
            <p>
              The model keeps its shape. Its loss shows here while it trains, and its report opens
              afterwards.
            </p>
          </div>
        )}
        <Notices notes={query.value?.notes} />
      </main>
    </div>
  );
}

export function ReworkPanel({ draft }: { draft: ReworkDraft }): VNode {
  return (
    <Loaded query={useQuery('methods', {})}>
      {(catalog) => <Workbench draft={draft} catalog={catalog} />}
    </Loaded>
  );
}
