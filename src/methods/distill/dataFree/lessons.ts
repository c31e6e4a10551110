// Batches of made images: joined, cut, kept in a ledger and compared.
import { elementCount } from '../../../compute/dtypes';
import { joined } from '../../../compute/numbers';
import { floatTensor } from '../../../graph/builder';
import type { HostTensor } from '../../../graph/types';
import { answersOf } from '../../training/labels';
import type { Ledger } from '../../training/ledger';
import type { Pair } from './pair';
import type { Lesson } from './pupil';

/** For batches of one size. */
export function stacked(batches: HostTensor[]): HostTensor {
  const [rows, ...rest] = batches[0].shape;
  const values = joined(batches.map(({ data }) => data as Float32Array));
  return floatTensor(values, [rows * batches.length, ...rest]);
}

/** A view of some of the rows. */
export function rowsOf(
  { shape: [, ...rest], data }: HostTensor,
  start: number,
  count: number,
): HostTensor {
  const each = elementCount(rest);
  const values = (data as Float32Array).subarray(start * each, (start + count) * each);
  return floatTensor(values, [count, ...rest]);
}

/** The share of the rows in which two sets of logits give the same answer. */
export function agreementOf(ours: HostTensor, theirs: HostTensor): number {
  const [answers, wanted] = [answersOf(ours), answersOf(theirs)];
  return answers.filter((answer, row) => answer === wanted[row]).length / answers.length;
}

/** Places for lessons of `size` images each, which outlast an interruption. */
export class Shelf {
  constructor(
    private readonly name: string,
    private readonly size: number,
    private readonly pair: Pick<Pair, 'image' | 'classes'>,
    private readonly ledger: Ledger,
  ) {}

  at(place: number): Lesson {
    const kept = (part: string, each: number[]): HostTensor => {
      const shape = [this.size, ...each];
      const key = `${this.name}:${place}:${part}`;
      return floatTensor(this.ledger.array(key, elementCount(shape)), shape);
    };
    return { images: kept('images', this.pair.image), logits: kept('logits', [this.pair.classes]) };
  }

  /** Its first images, as many as fit. */
  put(place: number, lesson: Lesson): void {
    const kept = this.at(place);
    for (const part of ['images', 'logits'] as const)
      (kept[part].data as Float32Array).set(
        rowsOf(lesson[part], 0, this.size).data as Float32Array,
      );
  }
}
