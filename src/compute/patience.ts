import { createContext, Script } from 'node:vm';

let runner: { script: Script; context: { work?: () => unknown } } | undefined;

/** A script's time limit is the one thing that can stop a regular expression that backtracks. */
export function withinTime<T>(milliseconds: number, work: () => T, tooSlow: () => Error): T {
  const { script, context } = (runner ??= {
    script: new Script('work()'),
    context: createContext({}),
  });
  context.work = work;
  try {
    return script.runInContext(context, { timeout: Math.ceil(milliseconds) }) as T;
  } catch (error) {
    throw (error as NodeJS.ErrnoException).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT'
      ? tooSlow()
      : error;
  } finally {
    context.work = undefined;
  }
}
