import { useEffect, useState } from 'preact/hooks';
import { fromWireError } from '../../src/protocol/errors';
import { editedStep, type Plan, type PlanEdit, type PlanState } from '../../src/protocol/plan';
import { host, planChanges } from '../host';

export interface Editing {
  edit(edit: PlanEdit): void;
  /** Shows an edit without making it, until the next one is made. */
  tryOut(edit: PlanEdit): void;
}

export interface OpenPlan extends Editing {
  /** The last one that could be read, with the edits that are on their way to the document. */
  plan?: Plan;
  /** Why the document cannot be read as it stands. */
  unreadable?: Error;
  /** Why the last edit was not made. */
  refused?: unknown;
}

interface State extends Pick<OpenPlan, 'plan' | 'unreadable' | 'refused'> {
  pending: PlanEdit[];
  trial?: PlanEdit;
}

function received(before: State, state: PlanState): State {
  if ('error' in state) return { ...before, unreadable: fromWireError(state.error) };
  return { ...before, plan: state.plan, unreadable: undefined, refused: undefined };
}

/** The page runs ahead of the document, so that edits show at once and quick ones build on each other. */
export function usePlan(): OpenPlan {
  const [{ plan, pending, trial, ...problems }, setState] = useState<State>({ pending: [] });
  useEffect(() => {
    // A drag that ends where it began commits nothing, and its trial would hide a later undo.
    const receive = (state: PlanState): void =>
      setState((now) => received({ ...now, trial: undefined }, state));
    planChanges.add(receive);
    void host.request('planState', {}).then(receive);
    return () => void planChanges.delete(receive);
  }, []);

  const edits = trial ? [...pending, trial] : pending;
  return {
    ...problems,
    plan: plan && { ...plan, step: edits.reduce(editedStep, editedStep(plan.step, {})) },
    tryOut: (edit) => setState((now) => ({ ...now, trial: edit })),
    edit(edit) {
      setState((now) => ({ ...now, pending: [...now.pending, edit], trial: undefined }));
      const settled = (now: State): State => ({
        ...now,
        pending: now.pending.filter((other) => other !== edit),
      });
      host.request('editPlan', { edit }).then(
        (state) => setState((now) => received(settled(now), state)),
        (refused: unknown) => setState((now) => ({ ...settled(now), refused })),
      );
    },
  };
}
