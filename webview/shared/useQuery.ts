import { useEffect, useRef, useState } from 'preact/hooks';
import type { QueryApi } from '../../src/protocol/api';
import type { Argument, Call, Result } from '../../src/protocol/channel';
import type { Progress } from '../../src/protocol/progress';
import { fileChanges, host } from '../host';

export interface Query<Value> {
  value?: Value;
  error?: unknown;
  progress?: Progress;
  /** While true, `value` is partial or, in a live query, the answer to an earlier question. */
  loading: boolean;
  cancel?(): void;
  retry?(): void;
}

/**
 * Loads whenever `question` or a file changes; an undefined one asks nothing. A new one cancels the request
 * before it, unless `live`: then the last value stays on show and requests follow one another,
 * so that dragging a slider gets a steady flow of answers.
 */
export function useLoad<Value>(
  question: string | undefined,
  load: (call: Call<Value>) => Promise<Value>,
  live = false,
  readsFiles = true,
): Query<Value> {
  const [state, setState] = useState<Query<Value> & { key?: string }>({ loading: false });
  const inFlight = useRef<Promise<void>>(Promise.resolve());

  const [attempt, setAttempt] = useState(0);
  const [revision, setRevision] = useState(0);
  useEffect(() => {
    const revise = (): void => setRevision((before) => before + 1);
    fileChanges.add(revise);
    return () => void fileChanges.delete(revise);
  }, []);
  const key = question === undefined ? undefined : `${readsFiles ? revision : 0} ${question}`;
  const [unmounted] = useState(() => new AbortController());
  useEffect(() => () => unmounted.abort(), []);

  useEffect(() => {
    if (key === undefined) return setState({ loading: false });
    const superseded = new AbortController();
    const { signal } = superseded;
    const stopped = new AbortController();
    const cancel = (): void => stopped.abort();
    const update = (change: Partial<Query<Value>>): void => {
      if (signal.aborted && !live) return;
      setState((before) => ({
        ...(live || before.key === key ? before : {}),
        loading: true,
        key,
        ...change,
      }));
    };
    const ask = async (): Promise<void> => {
      if (signal.aborted) return;
      try {
        const value = await load({
          signal: AbortSignal.any([stopped.signal, live ? unmounted.signal : signal]),
          onProgress: (progress) => update({ progress, cancel }),
          onPartial: (soFar) => update({ value: soFar }),
        });
        update({ value, error: undefined, progress: undefined, loading: false });
      } catch (error) {
        const retry = (): void => {
          setState({ loading: true, key });
          setAttempt(attempt + 1);
        };
        update({ value: undefined, error, progress: undefined, loading: false, retry });
      }
    };
    inFlight.current = live ? inFlight.current.then(ask) : ask();
    return () => superseded.abort();
  }, [key, attempt]);

  if (key === undefined) return { loading: false };
  if (state.key === key) return state;
  return { value: live ? state.value : undefined, loading: true };
}

export function useQuery<Name extends keyof QueryApi>(
  name: Name,
  argument: Argument<QueryApi, Name> | undefined,
  live = false,
): Query<Result<QueryApi, Name>> {
  const ask = (call: Call<never>): Promise<unknown> =>
    host.request<keyof QueryApi>(name, argument as never, call as Call);
  // Loading the methods again would take down the form that they are shown in.
  return useLoad(argument && JSON.stringify(argument), ask, live, name !== 'methods') as Query<
    Result<QueryApi, Name>
  >;
}
