// The page's connection to the extension host.
import type { HostApi, WebviewApi } from '../src/protocol/api';
import { Channel, type Envelope } from '../src/protocol/channel';

declare function acquireVsCodeApi(): { postMessage(message: Envelope): void };

const editor = acquireVsCodeApi();

/** Listeners for the host's request to show a tensor. */
export const tensorRequests = new Set<(tensor: string) => void>();

export const host = new Channel<HostApi, WebviewApi>((envelope) => editor.postMessage(envelope), {
  showTensor: ({ tensor }) => tensorRequests.forEach((listener) => listener(tensor)),
});

window.addEventListener('message', ({ data }: MessageEvent<Envelope>) => host.receive(data));
