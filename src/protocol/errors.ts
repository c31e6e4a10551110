/** A problem with what the user gave us, as opposed to a bug of ours. */
export class InputError extends Error {
  override readonly name = 'InputError';

  /**
   * @param subject The file, option or parameter at fault.
   * @param problem What is wrong with it, as a sentence.
   * @param advice What to do about it, as a sentence.
   */
  constructor(
    readonly subject: string,
    readonly problem: string,
    readonly advice: string,
  ) {
    super(`${subject}: ${problem} ${advice}`);
  }
}

/** The job has no examples yet, which a form asks for and does not show as a fault. */
export class NoDataError extends InputError {}

/** What the worker says on stderr as it ends itself. */
export const OVER_MEMORY_LIMIT = 'it used more memory than weightsmith.memoryLimit allows';

export class CancelledError extends Error {
  override readonly name = 'CancelledError';

  constructor() {
    super('Cancelled.');
  }
}

export function throwIfCancelled(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new CancelledError();
}

/** An error in the form that crosses a thread, a process or a webview boundary. */
export type WireError =
  | { kind: 'input' | 'no data'; subject: string; problem: string; advice: string }
  | { kind: 'cancelled' }
  | { kind: 'bug'; message: string; stack?: string };

export function toWireError(error: unknown): WireError {
  if (error instanceof InputError) {
    const { subject, problem, advice } = error;
    return { kind: error instanceof NoDataError ? 'no data' : 'input', subject, problem, advice };
  }
  if (error instanceof CancelledError) return { kind: 'cancelled' };
  if (error instanceof Error) return { kind: 'bug', message: error.message, stack: error.stack };
  return { kind: 'bug', message: String(error) };
}

export function fromWireError(error: WireError): Error {
  if (error.kind === 'cancelled') return new CancelledError();
  if (error.kind === 'bug') return Object.assign(new Error(error.message), { stack: error.stack });
  const Refusal = error.kind === 'no data' ? NoDataError : InputError;
  return new Refusal(error.subject, error.problem, error.advice);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
