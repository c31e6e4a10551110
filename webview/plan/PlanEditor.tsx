import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { host } from '../host';
import { Button, Icon } from '../shared/controls';
import { Loaded } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import { Fault } from './Fault';
import './plan.css';
import { PlanPage } from './PlanPage';
import { usePlan } from './usePlan';

/** A plan whose quantize step starts from the result of another step. */
function Chained(): VNode {
  const [error, setError] = useState<unknown>();
  return (
    <div class="empty">
      <Icon name="list-ordered" />
      <p>
        This recipe quantizes the result of an earlier step, so it cannot be previewed. It runs with
        Run Recipe.
      </p>
      <div class="actions">
        <Button primary onClick={() => void host.request('runPlanAsRecipe', {}).catch(setError)}>
          Run Recipe
        </Button>
        <Button onClick={() => void host.request('openPlanAsText', {}).catch(setError)}>
          Open as text
        </Button>
      </div>
      {error !== undefined && <Fault error={error} />}
    </div>
  );
}

export function PlanEditor({ firstOut }: { firstOut: string }): VNode | null {
  const open = usePlan();
  const catalog = useQuery('methods', {});
  const { plan, unreadable } = open;
  const model = plan?.step.model;
  if (plan && model !== undefined)
    return (
      <Loaded query={catalog}>
        {(value) => (
          <PlanPage {...open} plan={plan} model={model} catalog={value} firstOut={firstOut} />
        )}
      </Loaded>
    );
  if (unreadable)
    return (
      <main class="page">
        <Fault error={unreadable} />
      </main>
    );
  return plan ? <Chained /> : null;
}
