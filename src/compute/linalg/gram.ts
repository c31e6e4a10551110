import type { Context } from '../context';
import {
  checkFinite,
  matrixOf,
  mirrorUpper,
  toFloat64,
  zeros,
  type AnyMatrix,
  type Floats,
  type Matrix,
} from './matrix';
import { addProduct } from './product';
import { flipped, part, viewOf } from './view';

/** Rows are multiplied this many at a time however they arrive, so batch sizes change no result. */
const HELD_ROWS = 1024;

export interface GramOptions {
  /** The width of Y, if XᵀY is wanted. */
  targetColumns?: number;
  /** float32 multiplies twice as fast, to about six digits. Totals are float64 either way. */
  precision?: 'float32' | 'float64';
}

export interface GramSums {
  /** How many rows were added. */
  count: number;
  /** XᵀX, exactly symmetric. */
  gram: Matrix;
  /** XᵀY. It has no columns without targets. */
  cross: Matrix;
  columnSums: Float64Array;
  targetSums: Float64Array;
}

/** The rows of X or Y that wait to be multiplied, and the sums of all rows so far. */
class HeldRows {
  readonly sums: Float64Array;
  readonly matrix: AnyMatrix;

  constructor(columns: number, precision: GramOptions['precision']) {
    const Data = precision === 'float32' ? Float32Array : Float64Array;
    this.sums = new Float64Array(columns);
    this.matrix = matrixOf<Floats>(HELD_ROWS, columns, new Data(HELD_ROWS * columns));
  }

  take({ columns, data }: AnyMatrix, first: number, rows: number, heldBefore: number): void {
    const { sums } = this;
    const taken = data.subarray(first * columns, (first + rows) * columns);
    this.matrix.data.set(taken, heldBefore * columns);
    for (let start = 0; start < taken.length; start += columns)
      for (let column = 0; column < columns; column++) sums[column] += taken[start + column];
  }
}

/** Sums XᵀX and XᵀY over batches of rows. Await each call before making the next. */
export class GramAccumulator {
  private readonly gram: Matrix;
  private readonly cross: Matrix;
  private readonly inputs: HeldRows;
  private readonly targets: HeldRows;
  private held = 0;
  private count = 0;

  constructor(columns: number, { targetColumns = 0, precision = 'float64' }: GramOptions = {}) {
    this.gram = zeros(columns, columns);
    this.cross = zeros(columns, targetColumns);
    this.inputs = new HeldRows(columns, precision);
    this.targets = new HeldRows(targetColumns, precision);
  }

  /** One example to a row. The caller may reuse the batches' memory afterwards. */
  async add(context: Context, x: AnyMatrix, y: AnyMatrix = zeros(x.rows, 0)): Promise<void> {
    const { rows: width, columns: targetWidth } = this.cross;
    if (x.columns !== width || y.columns !== targetWidth || y.rows !== x.rows) {
      throw new RangeError(
        `Batches of ${x.rows} x ${x.columns} and ${y.rows} x ${y.columns} do not fit widths of ${width} and ${targetWidth}.`,
      );
    }
    checkFinite(x);
    checkFinite(y);
    for (let first = 0; first < x.rows;) {
      const rows = Math.min(x.rows - first, HELD_ROWS - this.held);
      this.inputs.take(x, first, rows, this.held);
      this.targets.take(y, first, rows, this.held);
      first += rows;
      this.held += rows;
      this.count += rows;
      if (this.held < HELD_ROWS) continue;
      await this.addHeld(context, this.gram, this.cross);
      this.held = 0;
    }
  }

  /** The totals so far, as copies that the caller may change. More rows may follow. */
  async sums(context: Context): Promise<GramSums> {
    const [gram, cross] = [toFloat64(this.gram), toFloat64(this.cross)];
    await this.addHeld(context, gram, cross);
    mirrorUpper(gram);
    const [columnSums, targetSums] = [this.inputs.sums.slice(), this.targets.sums.slice()];
    return { count: this.count, gram, cross, columnSums, targetSums };
  }

  private async addHeld(context: Context, gram: Matrix, cross: Matrix): Promise<void> {
    const x = part(viewOf(this.inputs.matrix), 0, 0, this.held);
    const y = part(viewOf(this.targets.matrix), 0, 0, this.held);
    await addProduct(context, viewOf(gram), flipped(x), x, { upperOnly: true });
    await addProduct(context, viewOf(cross), flipped(x), y);
  }
}
