// The page's connection to the extension host.
import type { HostApi, PlanApi, WebviewApi } from '../src/protocol/api';
import { Channel, type Envelope } from '../src/protocol/channel';
import type { PlanState } from '../src/protocol/plan';

type State = Record<string, unknown>;

declare function acquireVsCodeApi(): {
  postMessage(message: Envelope): void;
  getState(): State | undefined;
  setState(state: State): void;
};

const editor = acquireVsCodeApi();

export function kept(name: string): unknown {
  return editor.getState()?.[name];
}

export function keep(name: string, value: unknown): void {
  editor.setState({ ...editor.getState(), [name]: value });
}

/** Listeners for the host's request to show a tensor. */
export const tensorRequests = new Set<(tensor: string) => void>();

/** Listeners for changes to the plan's document. */
export const planChanges = new Set<(state: PlanState) => void>();

/** Listeners for changes on disk to the files that the page has asked about. */
export const fileChanges = new Set<() => void>();

function checkedRequest(name: string, argument: unknown): unknown {
  const { tensor, plan, error } = Object(argument) as State;
  const isSound: Record<keyof WebviewApi, boolean> = {
    showTensor: typeof tensor === 'string',
    showPlan: (plan ?? error) instanceof Object,
    filesChanged: true,
  };
  if (isSound[name as keyof WebviewApi]) return argument;
  throw new Error(`The request "${name}" is malformed.`);
}

export const host = new Channel<HostApi & PlanApi, WebviewApi>(
  (envelope) => editor.postMessage(envelope),
  {
    showTensor: ({ tensor }) => tensorRequests.forEach((listener) => listener(tensor)),
    showPlan: (state) => planChanges.forEach((listener) => listener(state)),
    filesChanged: () => fileChanges.forEach((listener) => listener()),
  },
  checkedRequest,
);

window.addEventListener('message', ({ data, origin }) => {
  // The editor's own frame, which has our origin, hands on what the host sends.
  if (origin === window.origin) host.receive(data);
});
