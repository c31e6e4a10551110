// What can be learnt only by running the model: which layers matter, and how to spend a budget.
import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { PlanRequest } from '../../src/protocol/api';
import { CancelledError, InputError } from '../../src/protocol/errors';
import { formatBytes } from '../../src/protocol/format';
import type { Sensitivity, SizeFit } from '../../src/protocol/quantize';
import type { LayerRule, QuantizeStep } from '../../src/protocol/recipe';
import { ChartCard } from '../charts/ChartCard';
import { host } from '../host';
import { Button, TextField } from '../shared/controls';
import { Failure, Notice, ProgressBar } from '../shared/layout';
import { useTask } from '../shared/useTask';

export interface Findings {
  sensitivity?: Sensitivity;
  fit?: SizeFit;
}

interface Props {
  /** Undefined while the plan has a fault. */
  request?: PlanRequest;
  /** The plan's size now, and the least that fitting can reach. */
  bytes: number;
  leastBytes: number;
  /** Puts data into the plan, or gives null. */
  pickData(): Promise<string | null>;
  onFound(findings: Findings, data: string): void;
  onRules(rules: LayerRule[]): void;
}

/** A first budget that asks for something and can be met. */
function suggestedBudget({ bytes, leastBytes }: Props): string {
  return String(Number((Math.max(bytes * 0.75, leastBytes * 1.15) / 1e6).toPrecision(2)));
}

export function MeasureBar(props: Props): VNode {
  const { request, pickData } = props;
  const [budget, setBudget] = useState(() => suggestedBudget(props));
  const task = useTask<unknown>();
  // The plan may be edited while the work runs.
  const latest = useRef(props);
  latest.current = props;
  const megabytes = Number(budget);

  function start(job: 'scan' | 'fit'): void {
    if (!request) return;
    task.start(async ({ signal, onProgress }) => {
      const data = request.step.data ?? (await pickData());
      if (data === null) return;
      const asked = { ...request, step: { ...request.step, data } };
      const call = { signal, onProgress };
      if (job === 'scan') {
        const sensitivity = await host.request('scanSensitivity', asked, call);
        return latest.current.onFound({ sensitivity }, data);
      }
      const fit = await host.request('fitToSize', { ...asked, megabytes }, call);
      // Its rules would take the place of those that were edited in the meantime.
      const settingsOf = (step?: QuantizeStep): string =>
        JSON.stringify([step?.method, step?.parameters, step?.layers]);
      if (settingsOf(latest.current.request?.step) !== settingsOf(asked.step))
        throw new InputError(
          'The fit',
          'The plan changed while it ran, so it was not applied.',
          'Fit again; what was measured is remembered.',
        );
      latest.current.onRules(fit.rules);
      latest.current.onFound({ fit, sensitivity: fit.sensitivity }, data);
    });
  }

  const more = request && !request.step.data ? '…' : '';
  return (
    <>
      {task.progress ? (
        <div class="measure">
          <ProgressBar progress={task.progress} />
          <Button key="cancel" onClick={task.cancel}>
            Cancel
          </Button>
        </div>
      ) : (
        <div class="measure">
          <p class="muted">
            {more
              ? 'With data, see which layers change the answers most, and let that choose their bits.'
              : 'Run the model to see which layers change its answers most, or to choose their bits.'}
          </p>
          <Button disabled={!request} onClick={() => start('scan')}>
            Scan sensitivity{more}
          </Button>
          <div class="budget">
            <Button
              disabled={!request || !(megabytes > 0)}
              onClick={() => megabytes > 0 && start('fit')}
            >
              Fit to {megabytes > 0 ? megabytes : '…'} MB{more}
            </Button>
            <TextField label="Size to fit, in MB" value={budget} onInput={setBudget} />
          </div>
        </div>
      )}
      {task.error instanceof CancelledError ? (
        <Notice kind="info">Cancelled. The plan is as it was.</Notice>
      ) : (
        task.error !== undefined && <Failure error={task.error} />
      )}
    </>
  );
}

export function FindingCharts({ sensitivity, fit }: Findings): VNode | null {
  const cards = useRef<HTMLDivElement>(null);
  useEffect(() => {
    if (fit) cards.current?.firstElementChild?.scrollIntoView({ block: 'nearest' });
  }, [fit]);
  if (!sensitivity && !fit) return null;
  const fitted = fit && `The plan was fitted to ${formatBytes(fit.bytes)}.`;
  return (
    <div class="cards findings" ref={cards}>
      {fit && (
        <ChartCard
          chart={{ ...fit.chart, caption: [fitted, fit.chart.caption].filter(Boolean).join(' ') }}
        />
      )}
      {sensitivity && <ChartCard chart={sensitivity.chart} />}
    </div>
  );
}
