// What a model whose channels were removed records of where the remaining ones came from.
import { elementCount } from '../compute/dtypes';
import type { Checkpoint } from './types';

/** Under this key, its ONNX metadata holds the record as JSON. */
export const NARROWING_KEY = 'weightsmith.channels';
export const NARROWING_VERSION = 1;

/** The indices that are left along one axis, in their new order. */
export type Selection = [axis: number, indices: number[]];

export interface NarrowingRecord {
  version: typeof NARROWING_VERSION;
  /** Many tensors share one list of indices. */
  lists: number[][];
  /** `shape` is the source's. */
  tensors: { name: string; shape: number[]; axes: [axis: number, list: number][] }[];
}

export function shapeAfter(shape: number[], selections: Selection[]): number[] {
  return selections.reduce((sizes, [axis, { length }]) => sizes.with(axis, length), shape);
}

export function selectFrom(
  values: Float32Array,
  shape: number[],
  selections: Selection[],
): Float32Array {
  if (selections.length === 0) return values;
  const [[axis, indices], ...rest] = selections;
  const [outer, inner] = [shape.slice(0, axis), shape.slice(axis + 1)].map(elementCount);
  const selected = new Float32Array(outer * indices.length * inner);
  let to = 0;
  for (let block = 0; block < outer; block++)
    for (const index of indices) {
      const from = (block * shape[axis] + index) * inner;
      for (let at = 0; at < inner; at++) selected[to++] = values[from + at];
    }
  return selectFrom(selected, shape.with(axis, indices.length), rest);
}

/** By tensor: its shape in the source, and what was left of it. Empty for a record that is damaged or newer. */
export function selectionsIn({
  metadata,
}: Checkpoint): Map<string, { shape: number[]; selections: Selection[] }> {
  try {
    const { version, lists, tensors } = JSON.parse(
      metadata.get(NARROWING_KEY) ?? '',
    ) as NarrowingRecord;
    const entries = tensors.map(({ name, shape, axes }) => {
      const selections = axes.map(([axis, list]): Selection => [axis, lists[list]]);
      return [name, { shape, selections }] as const;
    });
    const fits = entries.every(([, { shape, selections }]) =>
      selections.every(
        ([axis, indices]) =>
          indices.length <= shape[axis] &&
          indices.every((x) => Number.isInteger(x) && x >= 0 && x < shape[axis]),
      ),
    );
    return new Map(version === NARROWING_VERSION && fits ? entries : []);
  } catch {
    return new Map();
  }
}
