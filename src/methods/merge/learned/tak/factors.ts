// Measures one task's factors on the base, and reads them back from their file.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import {
  GramAccumulator,
  matrixOf,
  transpose,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { pause } from '../../../../compute/pause';
import { gaussians } from '../../../../compute/random';
import type { Batch } from '../../../../data/types';
import { floatTensor } from '../../../../graph/builder';
import type { HostTensor, Value } from '../../../../graph/types';
import { withSlopes, type Differentiation } from '../../../../train/slopes';
import { Flow } from '../activations';
import { batchSize, realRows, rowsIn } from '../../../../data/batches';
import { inputRows, type Layer } from '../layers';
import { weightsBy, type Expert, type WeightReader } from '../lesson';
import type { Factor, Factors } from './curvature';
import { blockSizes, columnsOf, withLastColumn, type Site } from './sites';

/** Up to this many outputs, each is backpropagated on its own. Beyond, one random mix of them is. */
export const MOST_EXACT = 10;

const PROBE = 'factors~probe';
const inputName = ({ name }: Site): Value => `factors~input~${name}`;
const entryName = ({ name }: Site, side: string, block: number): string =>
  `${side}.${block}:${name}`;

class FactorSum {
  rows = 0;
  private readonly blocks: { size: number; sums: GramAccumulator }[];

  constructor(width: number) {
    this.blocks = blockSizes(width).map((size) => ({
      size,
      sums: new GramAccumulator(size, { precision: 'float32' }),
    }));
  }

  async add(context: Context, rows: AnyMatrix): Promise<void> {
    this.rows += rows.rows;
    let first = 0;
    for (const { size, sums } of this.blocks) {
      await sums.add(context, size === rows.columns ? rows : columnsOf(rows, first, size));
      first += size;
    }
  }

  async entries(
    context: Context,
    site: Site,
    side: string,
    scale: number,
  ): Promise<[string, Entry][]> {
    const entries: [string, Entry][] = [];
    for (const [block, { size, sums }] of this.blocks.entries()) {
      const { gram } = await sums.sums(context);
      const values = new Float32Array(gram.data.map((value) => (value * scale) / this.rows));
      entries.push([entryName(site, side, block), { shape: [size, size], values }]);
    }
    return entries;
  }
}

/** For a batch of one example: a row for each token or position. */
function gradientRows(layer: Layer, batch: Batch, gradient: Float32Array): Matrix<Float32Array> {
  if (!layer.isConvolution) return rowsIn(batch, floatTensor(gradient), layer.outputs);
  const positions = gradient.length / batchSize(batch) / layer.outputs;
  return transpose(
    matrixOf(layer.outputs, positions, gradient.subarray(0, layer.outputs * positions)),
  );
}

/** The gradients of probe · output, at the layers' outputs and at the vectors. */
export function probing(
  expert: Expert,
  position: number,
  watched: Value,
  sites: Site[],
): Differentiation {
  return {
    path: expert.path,
    graph: expert.graph,
    sources: sites.map(({ name, layers }) => layers?.[position].output ?? name),
    objective(builder) {
      for (const site of sites)
        if (site.layers) builder.output(inputName(site), site.layers[position].input);
      const flat = builder.op('Reshape', [watched, builder.ints([-1])]);
      const weighted = builder.op('Mul', [flat, builder.input(PROBE, 'float32')]);
      return builder.op('ReduceSum', [weighted], { keepdims: 0 });
    },
  };
}

/** `like` is the output for the first batch. Later ones differ from it only in their tokens. */
function probesFor(batch: Batch, like: HostTensor, random: () => number): Float32Array[] {
  const perToken = like.shape.length === 3 && batch.lengths !== undefined;
  const width = perToken ? like.shape[2] : like.data.length / like.shape[0];
  const rows = batchSize(batch) * (perToken ? Object.values(batch.feeds)[0].shape[1] : 1);
  const real = realRows(batch, rows);
  const masked = (probe: Float32Array): Float32Array =>
    probe.map((value, at) => (real[Math.floor(at / width)] ? value : 0));
  if (perToken || width > MOST_EXACT) return [masked(gaussians(rows * width, random))];
  return Array.from({ length: width }, (_, unit) =>
    new Float32Array(rows * width).fill(1, unit, unit + 1),
  );
}

export interface Measuring {
  expert: Expert;
  position: number;
  watched: Value;
  sites: Site[];
  /** The base under the expert's head. */
  read: WeightReader;
  /** Of one example each, since a vector's gradient is needed example by example. */
  batches: Batch[];
  random: () => number;
  onExample(): void;
}

export async function measureFactors(
  { expert, position, watched, sites, read, batches, random, onExample }: Measuring,
  context: Context,
): Promise<Contents<never>['entries']> {
  const [{ [watched]: like }] = await new Flow(expert, batches.slice(0, 1), read, context).take([
    watched,
  ]);
  const sums = sites.map(({ rows, columns, layers }) => ({
    a: new FactorSum(columns),
    b: layers && new FactorSum(rows),
  }));
  let probesEach = 1;
  const weights = weightsBy(expert.graph.weights.keys(), read);
  await withSlopes(probing(expert, position, watched, sites), weights, context, async (slopes) => {
    for (const batch of batches) {
      const probes = probesFor(batch, like, random);
      probesEach = probes.length;
      for (const probe of probes) {
        await pause(context);
        const { gradients, outputs } = await slopes.at({
          ...batch.feeds,
          [PROBE]: floatTensor(probe),
        });
        for (const [at, site] of sites.entries()) {
          const layer = site.layers?.[position];
          const gradient =
            gradients.get(layer?.output ?? site.name) ?? new Float32Array(site.columns);
          if (!layer) await sums[at].a.add(context, matrixOf(1, site.columns, gradient));
          else await sums[at].b?.add(context, gradientRows(layer, batch, gradient));
          if (!layer || probe !== probes[0]) continue;
          const [rows] = inputRows(layer, batch, outputs[inputName(site)]);
          await sums[at].a.add(context, site.bias ? withLastColumn(rows, () => 1) : rows);
        }
      }
      onExample();
    }
  });

  // Unit vectors add up to one draw, so they are summed and not averaged.
  const entries: [string, Entry][] = [];
  for (const [at, { a, b }] of sums.entries()) {
    entries.push(...(await a.entries(context, sites[at], b ? 'A' : 'F', b ? 1 : probesEach)));
    if (b) entries.push(...(await b.entries(context, sites[at], 'B', probesEach)));
  }
  return entries;
}

export function readFactors(part: Part<unknown>, site: Site): Factors {
  const read = (side: string, width: number): Factor =>
    blockSizes(width).map((size, block) =>
      matrixOf(size, size, part.floats(entryName(site, side, block), [size, size])),
    );
  return site.layers
    ? { a: read('A', site.columns), b: read('B', site.rows) }
    : { a: read('F', site.columns) };
}
