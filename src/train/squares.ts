// Sums of squared gradients, for each form that a gradient comes in.
import type { Context } from '../compute/context';
import { split, whole } from '../compute/spans';
import { floatTensor, GraphBuilder, intTensor } from '../graph/builder';
import { Session } from '../graph/session';
import type { Feeds, Graph, HostTensor, Value } from '../graph/types';
import { pause } from '../compute/pause';

export function addSquares(sums: Float32Array, values: Float32Array): void {
  for (let index = 0; index < values.length; index++) sums[index] += values[index] * values[index];
}

/** For an embedding. The gradients of a token that occurs twice add up before they are squared. */
export function addSquaredRows(
  sums: Float32Array,
  rowCount: number,
  indices: HostTensor,
  rows: HostTensor,
): void {
  const width = sums.length / rowCount;
  const totals = new Map<number, Float32Array>();
  for (let at = 0; at < indices.data.length; at++) {
    const row = (Number(indices.data[at]) + rowCount) % rowCount;
    const values = (rows.data as Float32Array).subarray(at * width, (at + 1) * width);
    const total = totals.get(row);
    if (!total) totals.set(row, values.slice());
    else for (let index = 0; index < width; index++) total[index] += values[index];
  }
  for (const [row, total] of totals) addSquares(sums.subarray(row * width), total);
}

type Pair = [left: HostTensor, right: HostTensor];

/** Weights per run: few enough that their products stay in cache, whatever the matrix's size. */
const TILE = 2 ** 18;
const MOST_EXAMPLES = 16;
const MOST_HELD_BYTES = 2 ** 28;
/** Below this many weights, a run of its own costs more than copying the gradient. */
const SMALLEST_MATRIX = 2 ** 15;

/** Rows `from` up to `to` of the sum over i of (transpose(left_i) right_i)^2, added to `start`. */
function squaredProductsGraph(count: number): Graph {
  const builder = new GraphBuilder();
  const matrix = (name: string): Value => builder.input(name, 'float32');
  const tile = [builder.input('from', 'int64'), builder.input('to', 'int64'), builder.ints([1])];
  let sum = matrix('start');
  for (let index = 0; index < count; index++) {
    const left = builder.op('Slice', [matrix(`left${index}`), ...tile]);
    const product = builder.op('Gemm', [left, matrix(`right${index}`)], { transA: 1 });
    sum = builder.op('Add', [sum, builder.op('Mul', [product, product])]);
  }
  builder.output('sum', sum);
  return builder.graph;
}

async function addSquaredProducts(
  session: Session,
  sums: Float32Array,
  pairs: Pair[],
): Promise<void> {
  const [rows, columns] = pairs[0].map(({ shape }) => shape[1]);
  const feeds: Feeds = {};
  pairs.forEach((pair, index) => ([feeds[`left${index}`], feeds[`right${index}`]] = pair));
  for (const { start, count } of split(whole(rows), Math.ceil(TILE / columns))) {
    const tile = sums.subarray(start * columns, (start + count) * columns);
    const place = { from: intTensor([start]), to: intTensor([start + count]) };
    const { sum } = await session.run({
      ...feeds,
      ...place,
      start: floatTensor(tile, [count, columns]),
    });
    tile.set(sum.data as Float32Array);
  }
}

/**
 * A layer's gradient is a product of two thin matrices. Those of several examples are held, then
 * multiplied, squared and summed by the runtime, so that one matrix is copied out for all of them.
 */
export class SquaredProducts {
  private readonly held = new Map<Float32Array, Pair[]>();
  private examples = 0;
  private bytes = 0;

  constructor(private readonly context: Context) {}

  static paysFor(weightCount: number): boolean {
    return weightCount >= SMALLEST_MATRIX;
  }

  get full(): boolean {
    return this.examples >= MOST_EXAMPLES || this.bytes >= MOST_HELD_BYTES;
  }

  /** Call once per example for each matrix. */
  hold(sums: Float32Array, left: HostTensor, right: HostTensor): void {
    const pairs = this.held.get(sums) ?? [];
    this.held.set(sums, pairs);
    this.examples = pairs.push([left, right]);
    this.bytes += left.data.byteLength + right.data.byteLength;
  }

  async flush(): Promise<void> {
    if (this.examples === 0) return;
    const session = await Session.ofGraph(
      squaredProductsGraph(this.examples),
      new Map(),
      this.context.pool.size,
    );
    await session.use(async () => {
      for (const [sums, pairs] of this.held) {
        await pause(this.context);
        await addSquaredProducts(session, sums, pairs);
      }
    });
    this.held.clear();
    this.examples = this.bytes = 0;
  }
}
