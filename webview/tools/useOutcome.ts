import { useState } from 'preact/hooks';

/** The result of the last run, for as long as its inputs stay, and a function that passes one through. */
export function useOutcome<Result>(
  inputs: unknown[],
): [Result | undefined, <Given extends Result | null>(result: Given) => Given] {
  const [kept, setKept] = useState<{ key: string; result: Result }>();
  const key = JSON.stringify(inputs);
  return [
    kept?.key === key ? kept.result : undefined,
    (result) => {
      if (result) setKept({ key, result });
      return result;
    },
  ];
}
