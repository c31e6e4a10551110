import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { plural } from '../../src/protocol/format';
import type { MethodCatalog } from '../../src/protocol/methods';
import { withAuto } from '../../src/protocol/methods';
import type { Plan, PlanEdit } from '../../src/protocol/plan';
import type { LayerOutcome } from '../../src/protocol/quantize';
import type { LayerRule } from '../../src/protocol/recipe';
import { AUTO } from '../../src/protocol/search';
import { host } from '../host';
import { Failure, Notice, Notices, ProgressBar } from '../shared/layout';
import { following, LiveCharts, type Live } from '../shared/LiveCharts';
import { choicesOf } from '../shared/offers';
import { RunBar } from '../shared/RunBar';
import { selectionOf, type Selection } from '../shared/selection';
import { TableCard, type Order } from '../shared/TableCard';
import { useQuery } from '../shared/useQuery';
import { endingOf } from '../shared/values';
import { Fault } from './Fault';
import { LayerCharts } from './LayerCharts';
import { DAMAGE, layerColumns, layerTitle } from './layerColumns';
import { FindingCharts, MeasureBar, type Findings } from './Measuring';
import { useOffers, withoutOrphans } from './offers';
import { PlanForm, type DataKey } from './PlanForm';
import { RuleList } from './RuleList';
import { SelectionBar } from './SelectionBar';
import { Summary } from './Summary';
import type { OpenPlan } from './usePlan';
import { usePreview } from './usePreview';

interface Props extends OpenPlan {
  plan: Plan;
  model: string;
  catalog: MethodCatalog;
  firstOut: string;
}

function worstOf(layers: LayerOutcome[]): string | undefined {
  return layers.toSorted((a, b) => b.error - a.error).at(0)?.name;
}

export function PlanPage(props: Props): VNode {
  const { plan, model, catalog, unreadable, refused } = props;
  const { step, recipe } = plan;
  const [out, setOut] = useState(props.firstOut);
  const [sideError, setSideError] = useState<unknown>();
  const [order, setOrder] = useState<Order>({ descending: false });
  const [chosen, setChosen] = useState<Selection>();
  const [live, setLive] = useState<Live>();
  const [found, setFound] = useState<Findings & { source: string }>();

  const request = { step, seed: recipe.seed, out: endingOf(out) };
  const { value: previewed, error, progress } = usePreview(request);
  const preview = previewed?.preview;
  const fault = unreadable ?? error;
  const offers = useOffers(
    step,
    withAuto(catalog.automatic, catalog.quantizeMethods),
    preview !== undefined || error !== undefined,
  );

  const learns = offers.some(
    ({ method }) =>
      method.learns && [step, ...(step.layers ?? [])].some((each) => each.method === method.id),
  );
  const isAuto = step.method === AUTO;
  // Asked again after each run, which may have left stages to go on from.
  const forecast = useQuery(
    'forecastPlan',
    (learns || isAuto) && preview && fault === undefined && !live ? request : undefined,
  );

  // It starts on the layer that suffers most, and then stays where it is.
  const layers = preview?.layers ?? [];
  const known = layers.some(({ name }) => name === chosen?.cursor);
  const selection = known && chosen ? chosen : selectionOf(worstOf(layers));
  if (!known && layers.length > 0) setChosen(selection);

  const sourceOf = (data?: string): string => JSON.stringify([model, data]);
  const findings: Findings = found?.source === sourceOf(step.data) ? found : {};

  const edit = (change: PlanEdit): void => {
    setSideError(undefined);
    props.edit(withoutOrphans(step, change, catalog));
  };
  async function pickData(key: DataKey): Promise<string | null> {
    const path = await host.request('pickData', { model });
    if (path !== null) edit({ [key]: path });
    return path;
  }
  const ruleProps = {
    rules: step.layers ?? [],
    specs: catalog.layerOptions,
    methods: choicesOf(offers, false).filter(({ value }) => value !== AUTO),
    onChange: (rules: LayerRule[]) => edit({ layers: rules }),
  };
  const matches = new Map(
    previewed?.request.step.layers?.map(({ match }, index) => [
      match,
      preview?.matches[index] ?? [],
    ]),
  );
  const otherSteps = recipe.steps.length - 1;

  return (
    <div class="plan">
      <div class="top">
        <Summary
          model={model}
          preview={preview}
          methods={catalog.quantizeMethods}
          stale={fault !== undefined}
          progress={progress}
          onError={setSideError}
        />
        {fault !== undefined && <Fault error={fault} />}
        {forecast.error !== undefined && <Failure error={forecast.error} />}
        {(refused ?? sideError) !== undefined && <Failure error={refused ?? sideError} />}
      </div>
      <aside>
        <div class="form" inert={unreadable !== undefined}>
          <PlanForm
            step={step}
            catalog={catalog}
            offers={offers}
            preview={preview}
            edit={edit}
            tryOut={props.tryOut}
            onPickData={(key) => void pickData(key).catch(setSideError)}
          />
          <RuleList
            {...ruleProps}
            matches={matches}
            onShowLayers={(names) => setChosen({ ...selectionOf(names[0]), names: new Set(names) })}
          />
        </div>
        <div class="warnings">
          <Notices warnings={preview?.warnings} />
        </div>
        <RunBar
          verbs={[
            otherSteps > 0 ? `Run all ${plural(otherSteps + 1, 'step')}` : 'Quantize',
            'Quantized',
          ]}
          out={out}
          onOut={setOut}
          forecast={forecast.loading ? 'Estimating the time…' : forecast.value}
          onProgress={(now) => setLive((last) => following(last, now))}
          run={
            preview && fault === undefined && forecast.error === undefined
              ? (to, call) => host.request('runPlan', { out: to }, call)
              : undefined
          }
        />
      </aside>
      <main class="page">
        <LiveCharts live={live} />
        {!previewed && fault === undefined && <ProgressBar progress={progress} />}
        {previewed && preview && (
          <>
            {learns && !live && (
              <Notice kind="info">
                These errors are those of plain rounding. The method learns its own when it runs.
              </Notice>
            )}
            {isAuto && !live && (
              <Notice kind="info">
                This is the first candidate. The search goes on from here to fewer bits and other
                methods, and leaves alone what you set.
              </Notice>
            )}
            <MeasureBar
              request={fault === undefined ? request : undefined}
              bytes={preview.bytes}
              leastBytes={preview.leastBytes}
              pickData={() => pickData('data')}
              onRules={ruleProps.onChange}
              onFound={(more, data) => {
                setFound({ ...findings, ...more, source: sourceOf(data) });
                if (!more.sensitivity) return;
                setOrder({ by: DAMAGE, descending: true });
                setChosen(selectionOf(more.sensitivity.layers.at(0)?.name));
              }}
            />
            <TableCard
              id="plan"
              caption="Select one, or several with Shift or Ctrl, and change their settings below."
              nameLabel="Layer"
              rows={layers}
              titleOf={layerTitle}
              columns={layerColumns(preview, findings.sensitivity)}
              order={order}
              onOrder={setOrder}
              multiple
              selection={selection}
              onSelect={setChosen}
            >
              <div inert={unreadable !== undefined}>
                <SelectionBar {...ruleProps} layers={layers} selection={selection} />
              </div>
            </TableCard>
            {selection.cursor !== undefined && (
              <LayerCharts request={previewed.request} layer={selection.cursor} />
            )}
            {/* A plan of another size is no longer the one that was fitted. */}
            <FindingCharts
              {...findings}
              fit={findings.fit?.bytes === preview.bytes ? findings.fit : undefined}
            />
            <Notices notes={preview.notes} />
          </>
        )}
      </main>
    </div>
  );
}
