import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { ReworkDraft } from '../../src/protocol/api';
import {
  optionsBeside,
  type MethodCatalog,
  type ParameterSpec,
  type ParameterValue,
} from '../../src/protocol/methods';
import { REWORK_WORDS, type ReworkPreview } from '../../src/protocol/rework';
import { host } from '../host';
import { Button, Icon } from '../shared/controls';
import { Failure, Loaded, Notices, ProgressBar } from '../shared/layout';
import { following, LiveCharts, type Live } from '../shared/LiveCharts';
import { MethodChoice } from '../shared/MethodChoice';
import { ModelChoice } from '../shared/ModelChoice';
import { ParameterField } from '../shared/ParameterField';
import { PathField } from '../shared/PathField';
import { RunBar } from '../shared/RunBar';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import { endingOf, withValue } from '../shared/values';
import { isUpFront } from '../shared/values';
import { offersFor, relevant, stepOf, type Form } from './form';
import { Outlook } from './Outlook';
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

  const pick =
    (what: NonNullable<ParameterSpec['path']>, title: string, use: (path: string) => void) =>
    (): void => {
      const asked =
        what === 'data'
          ? host.request('pickData', { model: form.model })
          : host.request(what === 'model' ? 'pickModel' : 'pickFile', { title });
      asked.then((path) => path !== null && use(path), setSideError);
    };
  const dataField = (key: 'data' | 'test_data', label: string): VNode => (
    <PathField
      label={label}
      path={form[key]}
      onPick={pick('data', label, (path) => change({ [key]: path }))}
      onRemove={() => change({ [key]: undefined })}
    />
  );
  function field(spec: ParameterSpec): VNode {
    const { name, path, help } = spec;
    const set = (value: ParameterValue): void =>
      change({ values: { ...form.values, [method.id]: withValue(values, name, value) } });
    if (!path)
      return (
        <ParameterField
          key={name}
          spec={spec}
          value={values[name] ?? spec.default ?? query.value?.parameters[name]}
          onChange={set}
        />
      );
    return (
      <div key={name} class="parameter">
        <PathField
          label={name}
          path={name in values ? String(values[name]) : undefined}
          onPick={pick(path, help, set)}
          onRemove={() => set('')}
        />
        <p class="muted">{help}</p>
      </div>
    );
  }
  const choices = offers.map(({ method: { id, title, advanced }, obstacle }, rank) => ({
    value: id,
    label: obstacle
      ? `${title} (${obstacle})`
      : rank === 0 && !advanced
        ? `${title} (recommended)`
        : title,
    disabled: obstacle !== undefined,
  }));
  const { verb, done } = REWORK_WORDS[kind];
  const role = kind === 'distill' ? 'Teacher' : 'Model';

  return (
    <div class="split rework">
      <aside>
        <div class="form">
          <ModelChoice
            title={role}
            role={role.toLowerCase()}
            path={form.model}
            onPick={pick('model', `The ${role.toLowerCase()}`, (model) =>
              change({ model, layers: undefined }),
            )}
          />
          {kind === 'distill' && (
            <ModelChoice
              title="Student"
              role="student"
              path={form.student}
              hint={
                form.student === undefined && 'Without one, it is a narrowed copy of the teacher.'
              }
              onPick={pick('model', 'The student', (student) => change({ student }))}
              onRemove={() => change({ student: undefined })}
            />
          )}
          <section class="field">
            <h2>Data</h2>
            {dataField('data', 'data')}
          </section>
          <section class="field">
            <h2>Method</h2>
            <MethodChoice
              method={method}
              value={method.id}
              choices={choices}
              onChange={(id) => change({ method: id })}
            />
            {specs.filter(isUpFront).map(field)}
            <details>
              <summary>More options</summary>
              {specs.filter((spec) => !isUpFront(spec)).map(field)}
              <div class="parameter">
                {dataField('test_data', 'test data')}
                <p class="muted">
                  Without it, accuracy is measured on the data that is not learned from.
                </p>
              </div>
            </details>
          </section>
        </div>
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
        {(sideError ?? query.error) !== undefined && <Failure error={sideError ?? query.error} />}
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
