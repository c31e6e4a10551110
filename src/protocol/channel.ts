import { CancelledError, fromWireError, toWireError, type WireError } from './errors';
import type { Progress, ProgressListener } from './progress';

/** A set of requests: each name maps its argument to its result. */
export type Api<T> = { [Name in keyof T]: (argument: never) => unknown };
export type Argument<T extends Api<T>, Name extends keyof T> = Parameters<T[Name]>[0];
export type Result<T extends Api<T>, Name extends keyof T> = ReturnType<T[Name]>;

/** What travels with a request, on the asking side and on the answering side. */
export interface Call<Value = unknown> {
  signal?: AbortSignal;
  onProgress?: ProgressListener;
  /** Receives the result as far as it is known, for requests that fill in as they go. */
  onPartial?: (soFar: Value) => void;
}

export type Handlers<T extends Api<T>> = {
  [Name in keyof T]: (
    argument: Argument<T, Name>,
    call: Call<Result<T, Name>>,
  ) => Result<T, Name> | Promise<Result<T, Name>>;
};

export type Envelope = { id: number } & (
  | { type: 'request'; name: string; argument: unknown }
  | { type: 'cancel' }
  | { type: 'progress'; progress: Progress }
  | { type: 'partial'; value: unknown }
  | { type: 'result'; value: unknown }
  | { type: 'error'; error: WireError }
);

function isEnvelope(message: unknown): message is Envelope {
  const { id, type, name, progress, error } = Object(message) as Record<string, unknown>;
  if (!Number.isSafeInteger(id)) return false;
  if (type === 'request') return typeof name === 'string';
  if (type === 'progress') return typeof (progress as Progress | null)?.fraction === 'number';
  if (type === 'error') return typeof (error as WireError | null)?.kind === 'string';
  return type === 'cancel' || type === 'partial' || type === 'result';
}

type AnyHandler = (argument: unknown, call: Call) => unknown;

interface Pending {
  call: Call;
  resolve: (value: unknown) => void;
  reject: (error: Error) => void;
}

/** One end of a two-way connection. It asks for `Remote` and answers `Local`. */
export class Channel<Remote extends Api<Remote>, Local extends Api<Local>> {
  private nextId = 0;
  private closedBecause?: Error;
  private readonly asked = new Map<number, Pending>();
  private readonly answering = new Map<number, AbortController>();
  private readonly handlers: Map<string, AnyHandler>;

  constructor(
    private readonly post: (envelope: Envelope) => void,
    handlers: Handlers<Local>,
    /** Gives the argument that a handler gets, or throws. */
    private readonly check?: (name: string, argument: unknown) => unknown,
  ) {
    this.handlers = new Map(Object.entries(handlers) as [string, AnyHandler][]);
  }

  /** A cancelled request settles only when the other side has stopped and cleaned up. */
  request<Name extends keyof Remote & string>(
    name: Name,
    argument: Argument<Remote, Name>,
    call: Call<Result<Remote, Name>> = {},
  ): Promise<Result<Remote, Name>> {
    if (this.closedBecause) return Promise.reject(this.closedBecause);
    if (call.signal?.aborted) return Promise.reject(new CancelledError());
    const id = this.nextId++;
    const cancel = (): void => this.send({ id, type: 'cancel' });
    call.signal?.addEventListener('abort', cancel);
    return new Promise<Result<Remote, Name>>((resolve, reject) => {
      this.asked.set(id, { call, resolve, reject } as Pending);
      this.send({ id, type: 'request', name, argument });
    }).finally(() => {
      this.asked.delete(id);
      call.signal?.removeEventListener('abort', cancel);
    });
  }

  /** Anything that is not an envelope is dropped. */
  receive(envelope: unknown): void {
    if (!isEnvelope(envelope)) return;
    const pending = this.asked.get(envelope.id);
    switch (envelope.type) {
      case 'request':
        return void this.answer(envelope.id, envelope.name, envelope.argument);
      case 'cancel':
        return this.answering.get(envelope.id)?.abort();
      case 'progress':
        return pending?.call.onProgress?.(envelope.progress);
      case 'partial':
        return pending?.call.onPartial?.(envelope.value);
      case 'result':
        return pending?.resolve(envelope.value);
      case 'error':
        return pending?.reject(fromWireError(envelope.error));
    }
  }

  /** Fails everything we asked for and cancels everything we are answering. */
  close(reason: Error = new CancelledError()): void {
    this.closedBecause ??= reason;
    for (const pending of this.asked.values()) pending.reject(reason);
    for (const controller of this.answering.values()) controller.abort();
  }

  private send(envelope: Envelope): void {
    if (!this.closedBecause) this.post(envelope);
  }

  private async answer(id: number, name: string, argument: unknown): Promise<void> {
    const controller = new AbortController();
    this.answering.set(id, controller);
    try {
      const handler = this.handlers.get(name);
      if (!handler) throw new Error(`Unknown request "${name}".`);
      const value = await handler(this.check ? await this.check(name, argument) : argument, {
        signal: controller.signal,
        onProgress: (progress) => this.send({ id, type: 'progress', progress }),
        onPartial: (soFar) => this.send({ id, type: 'partial', value: soFar }),
      });
      this.send({ id, type: 'result', value });
    } catch (error) {
      this.send({ id, type: 'error', error: toWireError(error) });
    } finally {
      this.answering.delete(id);
    }
  }
}
