import { kernels, type Pointer } from '../../../compute/kernels';

/** Products are taken and summed in float64. These two need neither padding nor alignment. */
interface ProductKernels {
  /** Adds to the upper triangle of a square matrix. `table` holds a uint32 pointer per vector. */
  addGram(gram: Pointer, table: Pointer, size: number, start: number, count: number): void;
  /** Adds the inner products of two matrices' columns to `totals`. */
  addColumnProducts(
    totals: Pointer,
    left: Pointer,
    right: Pointer,
    rows: number,
    columns: number,
  ): void;
}

interface SumKernels {
  /** out = startFactor * start + factor * (values - anchor) */
  addOffset(
    out: Pointer,
    start: Pointer,
    startFactor: number,
    values: Pointer,
    anchor: Pointer,
    factor: number,
    count: number,
  ): void;
  multiplyEach(out: Pointer, values: Pointer, factors: Pointer, count: number): void;
  /** out += factors * (values - anchor) */
  addOffsetEach(
    out: Pointer,
    values: Pointer,
    anchor: Pointer,
    factors: Pointer,
    count: number,
  ): void;
}

export const geometry = kernels as unknown as ProductKernels & SumKernels;
