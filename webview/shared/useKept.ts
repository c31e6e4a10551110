import { useEffect, useState, type Dispatch, type StateUpdater } from 'preact/hooks';
import { keep, kept } from '../host';

/** State that the page gets back after the window is reloaded. `name` is unique in the page. */
export function useKept<Value>(
  name: string,
  initial: Value,
): [Value, Dispatch<StateUpdater<Value>>] {
  const [value, setValue] = useState(() => (kept(name) as Value | undefined) ?? initial);
  useEffect(() => keep(name, value), [value]);
  return [value, setValue];
}
