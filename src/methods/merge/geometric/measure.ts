// The pass that takes the Gram matrices of tensors, a chunk at a time.
import type { Pointer } from '../../../compute/kernels';
import { allocate, CHUNK, doublesAt, wordsAt } from '../../../compute/memory';
import { split, whole, type Span } from '../../../compute/spans';
import { Gram, listOf } from './gram';
import { geometry } from './kernels';

/** Loads the same span of each input. */
export type InputLoader = (chunk: Span) => Pointer[];

/** A flat tensor as a matrix, whose rows or whose columns are the vectors that get compared. */
export interface Grouping {
  along: 'rows' | 'columns';
  rows: number;
  columns: number;
}

/** Sums the inner products of runs of loaded values. It lives in the caller's scratch memory. */
export class GramMeter {
  private readonly totals: Pointer;
  private readonly table: Pointer;

  constructor(private readonly size: number) {
    this.totals = allocate(size * size * 8);
    this.table = allocate(size * 4);
    doublesAt(this.totals, size * size).fill(0);
  }

  add(inputs: Pointer[], { start, count }: Span): void {
    wordsAt(this.table, this.size).set(inputs);
    geometry.addGram(this.totals, this.table, this.size, start, count);
  }

  /** Returns the sums so far, and starts anew. */
  take(): Gram {
    const totals = doublesAt(this.totals, this.size * this.size);
    const gram = Gram.of(this.size, (row, column) => totals[row * this.size + column]);
    totals.fill(0);
    return gram;
  }
}

function* rowGrams({ rows, columns }: Grouping, size: number, load: InputLoader): Generator<Gram> {
  const meter = new GramMeter(size);
  let missing = columns;
  for (const chunk of split(whole(rows * columns), CHUNK)) {
    const inputs = load(chunk);
    for (let start = 0; start < chunk.count;) {
      const count = Math.min(missing, chunk.count - start);
      meter.add(inputs, { start, count });
      start += count;
      missing -= count;
      if (missing > 0) continue;
      yield meter.take();
      missing = columns;
    }
  }
}

function* columnGrams(
  { rows, columns }: Grouping,
  size: number,
  load: InputLoader,
): Generator<Gram> {
  const totals = listOf(size * size, () => allocate(Math.min(columns, CHUNK) * 8));
  const rowsPerLoad = Math.max(1, Math.floor(CHUNK / columns));
  for (const band of split(whole(columns), CHUNK)) {
    for (const cell of totals) doublesAt(cell, band.count).fill(0);
    for (const { start, count } of split(whole(rows), rowsPerLoad)) {
      const inputs = load({ start: start * columns + band.start, count: count * band.count });
      for (let i = 0; i < size; i++) {
        for (let j = i; j < size; j++)
          geometry.addColumnProducts(totals[i * size + j], inputs[i], inputs[j], count, band.count);
      }
    }
    const products = totals.map((cell) => doublesAt(cell, band.count).slice());
    for (let column = 0; column < band.count; column++)
      yield Gram.of(size, (i, j) => products[i * size + j][column]);
  }
}

/** One for each row or column, in order. `size` is the number of inputs. */
export function gramsOf(grouping: Grouping, size: number, load: InputLoader): Generator<Gram> {
  return (grouping.along === 'rows' ? rowGrams : columnGrams)(grouping, size, load);
}
