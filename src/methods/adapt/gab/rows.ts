// The inputs as single rows, from which each step draws its batches anew.
import { groupBy } from '../../../analysis/modules';
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf, joined } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import type { Examples } from '../../../data/batches';
import { IGNORED } from '../../../data/types';
import { floatTensor } from '../../../graph/builder';
import type { HostTensor } from '../../../graph/types';

export interface Row {
  /** In its data set. */
  index: number;
  values: Float32Array;
  shape: number[];
  label: number;
}

/** For a model with one input. Filler is left out. */
export async function* rowsOf({ data, indices }: Examples, context: Context): AsyncGenerator<Row> {
  for await (const { feeds, labels, indices: own } of data.batches(indices)) {
    await pause(context);
    const [{ shape: whole, data: values }] = Object.values(feeds);
    const [shape, size] = [whole.slice(1), elementCount(whole.slice(1))];
    yield* own.map((index, at) => ({
      index,
      shape,
      values: (values as Float32Array).slice(at * size, (at + 1) * size),
      label: labels?.[at] ?? IGNORED,
    }));
  }
}

export async function collected(rows: AsyncIterable<Row>): Promise<Row[]> {
  const all: Row[] = [];
  for await (const row of rows) all.push(row);
  return all;
}

/** The first of each class, then the second of each, and so on. A class that runs out leaves its turn to the others. */
export async function balanced(
  rows: AsyncIterable<Row> | Iterable<Row>,
  count: number,
  classes: number,
): Promise<Row[]> {
  const seen = new Map<number, number>();
  let best: { row: Row; turn: number }[] = [];
  for await (const row of rows) {
    if (row.label === IGNORED) continue;
    const turn = seen.get(row.label) ?? 0;
    seen.set(row.label, turn + 1);
    const place = best.findLastIndex((other) => other.turn <= turn) + 1;
    best = best.toSpliced(place, 0, { row, turn }).slice(0, count);
    // No later row can come before the last, once every class has had that one's turn.
    const last = best.at(count - 1)?.turn ?? Infinity;
    if (seen.size === classes && [...seen.values()].every((turns) => turns >= last)) break;
  }
  return best.map(({ row }) => row);
}

export function classesIn(rows: Row[]): number {
  return groupBy(rows, ({ label }) => label).size;
}

export function stacked(rows: Pick<Row, 'values' | 'shape'>[]): HostTensor {
  return floatTensor(joined(rows.map(({ values }) => values)), [rows.length, ...rows[0].shape]);
}

export function drawn(rows: Row[], count: number, random: () => number): Row[] {
  return allOf(count).map(() => rows[Math.floor(random() * rows.length)]);
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const PAIRS = 1000;

/** Between neighbours in the list, which has to be in a random order. */
export function medianDistance(rows: Row[]): number {
  const distanceTo = ({ values }: Row, before: number): number =>
    Math.sqrt(values.reduce((total, x, at) => total + (x - rows[before].values[at]) ** 2, 0));
  return median(rows.slice(1, PAIRS + 1).map(distanceTo));
}
