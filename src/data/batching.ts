// Which examples go through the model together.
import { countIn } from './settings';
import { IGNORED, type DataTarget } from './types';

const TOKENS = 1024;
const LOGIT_BYTES = 256_000_000;
const ELEMENTS = 16 * 3 * 224 * 224;
const MOST_ROWS = 256;
/** Of a batch's budget, the share that may go on padding. */
const PADDING_SHARE = 1 / 16;

export interface Grouping {
  /** The most that rows times the longest length may come to, but for a single row. */
  budget: number;
  lengthOf(index: number): number;
  /** Whether examples of different lengths may share a batch. */
  canPad: boolean;
}

export interface Group {
  indices: number[];
  /** The example in each row: `indices`, then filler if the model's batch size is fixed. */
  rows: number[];
}

export function tokenBudget({ task, config, classCount }: DataTarget): number {
  const vocabulary = countIn(config, 'vocab_size') ?? classCount;
  if (task !== 'language_model' || !vocabulary) return TOKENS;
  return Math.min(TOKENS, Math.floor(LOGIT_BYTES / (4 * vocabulary)));
}

/** For examples that all have this many elements, as images do. */
export function evenGrouping(elements: number): Grouping {
  return { budget: ELEMENTS, lengthOf: () => elements, canPad: false };
}

/** Longest first: the runtime then allocates once, and a lack of memory shows at the start. */
export function* groups(
  { inputs }: DataTarget,
  { budget, lengthOf, canPad }: Grouping,
  indices: number[],
  most = Infinity,
): Generator<Group> {
  const first = inputs[0].shape?.[0];
  const fixed = typeof first === 'number' ? first : undefined;
  const sorted = indices.toSorted((a, b) => lengthOf(b) - lengthOf(a));
  for (let start = 0, end = 1; start < sorted.length; start = end++) {
    const longest = lengthOf(sorted[start]);
    const room = Math.min(most, fixed ?? Math.min(MOST_ROWS, Math.floor(budget / longest)));
    let spare = canPad ? budget * PADDING_SHARE : 0;
    for (; end < sorted.length && end - start < room; end++) {
      spare -= longest - lengthOf(sorted[end]);
      if (spare < 0) break;
    }
    const group = sorted.slice(start, end);
    const rows = Array.from({ length: fixed ?? group.length }, (_, row) => group[row] ?? group[0]);
    yield { indices: group, rows };
  }
}

/** `width` labels for each row, ignored wherever an example has none. */
export function labelsOfGroup(
  { indices, rows }: Group,
  width: number,
  labelsOf: (index: number) => ArrayLike<number>,
): Int32Array {
  const labels = new Int32Array(rows.length * width).fill(IGNORED);
  indices.forEach((index, row) => labels.set(labelsOf(index), row * width));
  return labels;
}
