import { useEffect, useRef, useState } from 'preact/hooks';
import type { Call } from '../../src/protocol/channel';
import type { Progress } from '../../src/protocol/progress';

export interface Task<Value> {
  /** Set while it runs. */
  progress?: Progress;
  /** Of the last run. */
  value?: Value;
  error?: unknown;
  start(work: (call: Call<Value>) => Promise<Value>): void;
  cancel(): void;
}

/** Work that the user starts and may cancel, as opposed to a query, which follows the page. */
export function useTask<Value>(): Task<Value> {
  const [state, setState] = useState<Pick<Task<Value>, 'progress' | 'value' | 'error'>>({});
  const running = useRef<AbortController>(undefined);
  const cancel = (): void => running.current?.abort();
  useEffect(() => cancel, []);
  return {
    ...state,
    cancel,
    start(work) {
      running.current = new AbortController();
      setState({ progress: { stage: 'Starting', fraction: 0 } });
      work({
        signal: running.current.signal,
        onProgress: (progress) => setState({ progress }),
      }).then(
        (value) => setState({ value }),
        (error: unknown) => setState({ error }),
      );
    },
  };
}
