// What the method "auto" tried, and what it chose.
import type { CurveChart } from './charts';
import { plural } from './format';
import type { Recipe, Step } from './recipe';

export const AUTO = 'auto';

export interface SearchEntry {
  /** The method, with the settings that tell it from the others. */
  label: string;
  method: string;
  /**
   * Others made a `dropped` one pointless, an `unfinished` one lacked the time, a `refused` one does
   * not apply, and a `presumed` one was chosen without being measured.
   */
  status: 'measured' | 'running' | 'dropped' | 'unfinished' | 'refused' | 'presumed';
  reason?: string;
  /** On the validation examples: points of accuracy lost, or for a merge of PRR. */
  loss?: number;
  /** With an accuracy goal: the standard error of the loss, which has to fit within the goal too. */
  margin?: number;
  /** Of its weight files; with gzip where only zeros make it smaller. */
  bytes?: number;
  /** Printed, but not stored. */
  seconds?: number;
  /** Makes this very model. */
  step?: Step;
}

export interface Search {
  /** The place of its step in the recipe. */
  position: number;
  /** In words. */
  goal: string;
  /** The most points that may be lost, where the goal is the smallest model within that. */
  maxLoss?: number;
  budgetSeconds: number;
  /** The validation examples of all tasks. With 0, nothing was measured. */
  samples: number;
  /** In the order they were taken up. */
  entries: SearchEntry[];
  /** The entry that leads, and in the end the one that was written. */
  chosen?: number;
}

/** The plain recipe that gives an entry's model. */
export function recipeOfEntry(recipe: Recipe, { position }: Search, step: Step): Recipe {
  return { ...recipe, steps: [...recipe.steps.slice(0, position), step] };
}

/** The measured entries, the chosen one first and then the most accurate, followed by the others. */
export function ranked({ entries, chosen }: Search): SearchEntry[] {
  const rankOf = (entry: SearchEntry): number =>
    entry === entries[chosen ?? -1] ? -Infinity : (entry.loss ?? Number.MAX_VALUE);
  return entries.toSorted((a, b) => Math.sign(rankOf(a) - rankOf(b)));
}

export function describeSearch({ goal, maxLoss, entries, samples }: Search): string {
  const measured = entries.filter(({ status }) => status === 'measured').length;
  return measured === 0
    ? `Goal: ${goal}. Nothing was measured to choose the method.`
    : `Goal: ${goal}${maxLoss === undefined ? '' : ', its standard error included'}. ${plural(measured, 'candidate')} measured on ${plural(samples, 'validation example')}, none of which is among those that the result is scored on.`;
}

/** With its sign, as a change. */
export function formatLoss(loss: number, margin?: number): string {
  return `${loss > 0 ? '−' : '+'}${Math.abs(loss).toFixed(2)}${margin === undefined ? '' : ` ± ${margin.toFixed(2)}`}`;
}

/** Undefined where all are about one size, as merges are. */
export function frontChart({ entries, chosen, maxLoss }: Search): CurveChart | undefined {
  const points = entries
    .flatMap(({ bytes, loss, label }, at) =>
      bytes === undefined || loss === undefined ? [] : { bytes, loss, label, at },
    )
    .sort((a, b) => a.bytes - b.bytes || a.loss - b.loss);
  const [least, most] = [points.at(0)?.bytes ?? 0, points.at(-1)?.bytes ?? 0];
  if (most <= 1.05 * least) return undefined;
  const front = points.filter(({ loss }, at) =>
    points.slice(0, at).every((other) => other.loss > loss),
  );
  const drawn = (some: typeof points): [number, number, string][] =>
    some.map(({ bytes, loss, label }) => [bytes, -loss, label]);
  return {
    kind: 'curve',
    title: 'Size against accuracy',
    caption:
      'On the validation examples. Nothing was found that is both smaller and more accurate than a point on the front.',
    x: { label: 'Size', format: 'bytes' },
    y: { label: 'Change in points', format: 'number' },
    series: [
      {
        label: 'Chosen',
        style: 'points' as const,
        points: drawn(points.filter(({ at }) => at === chosen)),
      },
      { label: 'Front', points: front.length > 1 ? drawn(front) : [] },
      {
        label: 'Others',
        style: 'points' as const,
        points: drawn(
          points.filter((x) => x.at !== chosen && (front.length < 2 || !front.includes(x))),
        ),
      },
      ...(maxLoss === undefined
        ? []
        : [
            {
              label: 'Goal',
              style: 'dashed' as const,
              points: [least, most].map((x): [number, number] => [x, -maxLoss]),
            },
          ]),
    ].filter((series) => series.points.length > 0),
  };
}
