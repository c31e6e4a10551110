import { readFileSync } from 'node:fs';
import { statIfPresent } from '../../checkpoint/files';
import type { Examples } from '../../data/batches';
import type { Dataset } from '../../data/types';

/** By contents, because a copy of the tuning data is no test of it. */
export function holdSameExamples(a: Dataset, b: Dataset): boolean {
  const same = (path: string, other: string): boolean =>
    path === other ||
    (statIfPresent(path)?.size === statIfPresent(other)?.size &&
      readFileSync(path).equals(readFileSync(other)));
  return (
    a.size === b.size &&
    a.files.length === b.files.length &&
    a.files.every((path, at) => same(path, b.files[at]))
  );
}

/** The first of these that shares an example with any of the others. */
export function overlapping(these: Examples[] = [], others: Examples[] = []): Examples | undefined {
  return these.find(({ data, indices }) => {
    const seen = new Set(indices);
    return others.some(
      (other) => other.indices.some((each) => seen.has(each)) && holdSameExamples(other.data, data),
    );
  });
}
