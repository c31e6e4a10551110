// The page's connection to the extension host.
import type { HostApi, PlanApi, WebviewApi } from '../src/protocol/api';
import { Channel, type Envelope } from '../src/protocol/channel';
import type { PlanState } from '../src/protocol/plan';

declare function acquireVsCodeApi(): { postMessage(message: Envelope): void };

const editor = acquireVsCodeApi();

/** Listeners for the host's request to show a tensor. */
export const tensorRequests = new Set<(tensor: string) => void>();

/** Listeners for changes to the plan's document. */
export const planChanges = new Set<(state: PlanState) => void>();

export const host = new Channel<HostApi & PlanApi, WebviewApi>(
  (envelope) => editor.postMessage(envelope),
  {
    showTensor: ({ tensor }) => tensorRequests.forEach((listener) => listener(tensor)),
    showPlan: (state) => planChanges.forEach((listener) => listener(state)),
  },
);

window.addEventListener('message', ({ data }: MessageEvent<Envelope>) => host.receive(data));
