import type { VNode } from 'preact';
import { host } from '../host';
import { Failure } from '../shared/layout';

/** What is wrong with the plan, and the ways back. */
export function Fault({ error }: { error: unknown }): VNode {
  return (
    <Failure error={error}>
      <p class="actions">
        <button class="link" onClick={() => void host.request('undoPlan', {})}>
          Undo
        </button>
        <button class="link" onClick={() => void host.request('openPlanAsText', {})}>
          Open as text
        </button>
      </p>
    </Failure>
  );
}
