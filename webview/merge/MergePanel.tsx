import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { MergeDraft } from '../../src/protocol/api';
import { optionsBeside, type MethodCatalog, type ParameterSpec } from '../../src/protocol/methods';
import { AUTO } from '../../src/protocol/search';
import { host } from '../host';
import { Button, Icon } from '../shared/controls';
import { Failure, Loaded, Notice, Notices } from '../shared/layout';
import { following, LiveCharts, type Live } from '../shared/LiveCharts';
import { MethodChoice } from '../shared/MethodChoice';
import { choicesOf } from '../shared/offers';
import { ParameterField } from '../shared/ParameterField';
import { RunBar } from '../shared/RunBar';
import { useKept } from '../shared/useKept';
import { useQuery } from '../shared/useQuery';
import { withValue } from '../shared/values';
import { isUpFront } from '../shared/values';
import { ConflictView } from './ConflictView';
import {
  canTune,
  carriedOver,
  chosenMethod,
  offersFor,
  stepOf,
  withTuningLeftOpen,
  type Form,
} from './form';
import './merge.css';
import { ModelFields } from './ModelFields';

/** Conflicts on their own are those of TIES, untrimmed until the density is moved. */
const CONFLICTS_FORM = { method: 'ties', parameters: { density: 1 } };
const CONFLICTS_PARAMETERS = ['density', 'heads'];

interface Props {
  draft: MergeDraft;
  conflictsOnly: boolean;
}

function Workbench({ draft, conflictsOnly, catalog }: Props & { catalog: MethodCatalog }): VNode {
  const [form, setForm] = useKept<Form>('form', {
    base: draft.base,
    experts: draft.experts,
    parameters: {},
    ...(conflictsOnly && CONFLICTS_FORM),
  });
  const [out, setOut] = useKept('out', draft.out);
  const [pickError, setPickError] = useState<unknown>();
  const [live, setLive] = useState<Live>();
  const change = (update: (now: Form) => Partial<Form>): void => {
    setPickError(undefined);
    setForm((now) => ({ ...now, ...update(now) }));
  };

  const offers = offersFor(form, catalog);
  const method = chosenMethod(form, offers);
  const hasData = form.experts.some(({ data }) => data !== undefined);
  const specs = [
    ...method.parameters,
    ...optionsBeside(method, [
      ...catalog.mergeOptions,
      ...(hasData || method.learns ? catalog.dataOptions : []),
    ]),
  ].filter(({ name }) => !conflictsOnly || CONFLICTS_PARAMETERS.includes(name));
  const step = stepOf(form, method, specs);
  const { value: check, error } = useQuery('checkMerge', step && { step }, true);

  const field = (spec: ParameterSpec): VNode => {
    const { name } = spec;
    const value =
      step?.parameters?.[name] ??
      form.parameters[name] ??
      spec.suggested ??
      spec.default ??
      [check?.parameters[name]].flat()[0];
    const shown =
      name === 'head' ? { ...spec, choices: check?.experts.map((expert) => expert.name) } : spec;
    return (
      <ParameterField
        key={name}
        spec={shown}
        value={value}
        expertCount={form.experts.length}
        tuning={
          conflictsOnly || !canTune(form, spec)
            ? undefined
            : name in form.parameters
              ? 'fixed'
              : 'tuned'
        }
        onChange={(next) =>
          change((now) => ({ parameters: withValue(now.parameters, name, next) }))
        }
      />
    );
  };
  const chooseMethod = (id: string): void => {
    const next = offers.find((offer) => offer.method.id === id)?.method;
    if (next && next !== method)
      change((now) => ({ method: id, parameters: carriedOver(now.parameters, next, catalog) }));
  };
  const runnable = check && step && withTuningLeftOpen(step, form, specs);
  // Asked again after each run, which may have left stages to go on from.
  const forecast = useQuery(
    'forecastMerge',
    (method.learns || method.id === AUTO) && runnable && !live ? { step: runnable } : undefined,
  );
  const missing = [
    form.base === undefined && 'the base',
    form.experts.length === 0 && 'its fine-tuned experts',
  ]
    .filter(Boolean)
    .join(' and ');

  return (
    <div class="split merge">
      <aside>
        <div class="form">
          <ModelFields
            form={form}
            matches={check?.experts}
            withInputs={!conflictsOnly}
            withWeights={specs.some(({ name }) => name === 'weight')}
            onChange={change}
            onError={setPickError}
          />
          <section class="field">
            <h2>{conflictsOnly ? 'Trimming' : 'Method'}</h2>
            {!conflictsOnly && (
              <MethodChoice
                method={method}
                value={method.id}
                choices={choicesOf(offers)}
                onChange={chooseMethod}
              />
            )}
            {specs.filter(isUpFront).map(field)}
            <details>
              <summary>More options</summary>
              {specs.filter((spec) => !isUpFront(spec) && spec.name !== 'weight').map(field)}
            </details>
          </section>
        </div>
        {!conflictsOnly && (
          <RunBar
            verbs={['Merge', 'Merged']}
            out={out}
            onOut={setOut}
            forecast={forecast.loading ? 'Estimating the time…' : forecast.value}
            onProgress={(progress) => setLive((last) => following(last, progress))}
            run={
              runnable && forecast.error === undefined
                ? (to, call) => host.request('runMerge', { step: runnable, out: to }, call)
                : undefined
            }
          >
            <Button
              disabled={!runnable}
              onClick={() =>
                runnable && void host.request('saveRecipe', { step: runnable }).catch(setPickError)
              }
            >
              Save recipe…
            </Button>
          </RunBar>
        )}
      </aside>
      <main class="page">
        {pickError !== undefined && <Failure error={pickError} />}
        {error !== undefined && <Failure error={error} />}
        {forecast.error !== undefined && <Failure error={forecast.error} />}
        <LiveCharts live={live} />
        <Notices warnings={check?.warnings} />
        {missing && (
          <div class="empty">
            <Icon name="git-merge" />
            <p>Choose {missing} to see where their changes conflict.</p>
          </div>
        )}
        {method.id === AUTO && check && !live && (
          <Notice kind="info">
            This preview is of the method {check.method}. The search tries others too.
          </Notice>
        )}
        {step && check && !missing && (
          <ConflictView
            key={JSON.stringify([form.base, form.experts.map(({ model }) => model)])}
            step={step}
            weights={check.mergedWeights}
            learns={method.learns}
          />
        )}
        <Notices notes={check?.notes} />
      </main>
    </div>
  );
}

export function MergePanel(props: Props): VNode {
  return (
    <Loaded query={useQuery('methods', {})}>
      {(catalog) => <Workbench {...props} catalog={catalog} />}
    </Loaded>
  );
}
