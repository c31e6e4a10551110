// Steps 4, 5 and 8: the encoder-decoder transformer between its linear layers.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf, joined } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import { gaussians, randomFrom, seedFor } from '../../../compute/random';
import { attend, splitHeads } from '../../../graph/blocks/attention';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Session } from '../../../graph/session';
import type { Feeds, Graph, HostTensor, Value, Weights } from '../../../graph/types';
import { cut, type Block, type Packing, type Pair } from './packing';
import type { Settings } from './settings';

/** Each is a row of packed blocks for each pair. */
export const [SMALL, LARGE, PREDICTED] = ['small', 'large', 'predicted'];

const EXPANSION = 4;
const MASKED = -1e9;

type Sizes = Pick<Settings, 'width' | 'depth' | 'heads'>;

/** Neighbours of one shape, which go through their linear layer together. */
function runsOf(blocks: Block[]): (Block & { first: number; length: number })[] {
  const runs: ReturnType<typeof runsOf> = [];
  blocks.forEach((block, first) => {
    const last = runs.at(-1);
    if (last?.shape === block.shape) last.length++;
    else runs.push({ ...block, first, length: 1 });
  });
  return runs;
}

/** The layers, with the norm before each branch as in T5. */
class Network extends GraphBuilder {
  constructor(private readonly sizes: Sizes) {
    super();
  }

  linear(name: string, x: Value, inputs: number, outputs: number): Value {
    const product = this.op('MatMul', [x, this.weight(`${name}.matrix`, [inputs, outputs])]);
    return this.op('Add', [product, this.weight(`${name}.bias`, [outputs])]);
  }

  norm(name: string, x: Value): Value {
    const own = ['gain', 'bias'].map((x) => this.weight(`${name}.norm.${x}`, [this.sizes.width]));
    return this.op('LayerNormalization', [x, ...own], { axis: -1 });
  }

  along(x: Value, start: number, count: number): Value {
    return this.op('Slice', [x, ...[start, start + count, 1].map((at) => this.ints([at]))]);
  }

  /** Packed blocks as tokens [pairs, blocks, width], with their positions. */
  embedded(name: string, packed: Value, blocks: Block[]): Value {
    const { width } = this.sizes;
    let start = 0;
    const tokens = runsOf(blocks).map(({ shape, count, length }) => {
      const run = this.along(packed, start, count * length);
      start += count * length;
      const rows = this.op('Reshape', [run, this.ints([-1, length, count])]);
      return this.linear(`${name}.embedding.${shape}`, rows, count, width);
    });
    const positions = this.weight(`${name}.positions`, [blocks.length, width]);
    return this.op('Add', [this.op('Concat', tokens, { axis: 1 }), positions]);
  }

  /** Without `memory` it attends to itself. */
  attention(name: string, x: Value, { memory, bias }: { memory?: Value; bias?: Value }): Value {
    const { width, heads } = this.sizes;
    const [normed, headWidth] = [this.norm(name, x), width / heads];
    const parts = ['query', 'key', 'value'].map((part) => {
      const from = part === 'query' ? normed : (memory ?? normed);
      return splitHeads(this, this.linear(`${name}.${part}`, from, width, width), heads, headWidth);
    });
    const mixed = attend(this, parts, { heads, headWidth, bias });
    return this.op('Add', [x, this.linear(`${name}.output`, mixed, width, width)]);
  }

  feedForward(name: string, x: Value): Value {
    const [width, inner] = [this.sizes.width, EXPANSION * this.sizes.width];
    const wide = this.op('Relu', [this.linear(`${name}.in`, this.norm(name, x), width, inner)]);
    return this.op('Add', [x, this.linear(`${name}.out`, wide, inner, width)]);
  }

  /** Eq. 6. */
  encoded(small: Value, blocks: Block[]): Value {
    let x = this.embedded('encoder', small, blocks);
    for (const layer of allOf(this.sizes.depth))
      x = this.feedForward(`encoder.${layer}.mlp`, this.attention(`encoder.${layer}.self`, x, {}));
    return this.norm('encoder', x);
  }

  /** Eq. 7 and 8: position j reads t_0 = 0 and the blocks before j. */
  decoded(large: Value, blocks: Block[], memory: Value): Value {
    const { length } = blocks;
    const shifted = this.op('Pad', [large, this.ints([0, blocks[0].count, 0, 0])]);
    const mask = allOf(length ** 2).map((at) => (at % length > at / length ? MASKED : 0));
    const bias = this.constant(floatTensor(mask, [length, length]));
    let x = this.embedded('decoder', shifted, [blocks[0], ...blocks.slice(0, -1)]);
    for (const layer of allOf(this.sizes.depth)) {
      x = this.attention(`decoder.${layer}.self`, x, { bias });
      x = this.attention(`decoder.${layer}.cross`, x, { memory });
      x = this.feedForward(`decoder.${layer}.mlp`, x);
    }
    return this.norm('decoder', x);
  }

  /** Eq. 9. */
  predicted(hidden: Value, blocks: Block[]): Value {
    const runs = runsOf(blocks).map(({ shape, count, first, length }) => {
      const own = this.along(hidden, first, length);
      const rows = this.linear(`output.${shape}`, own, this.sizes.width, count);
      return this.op('Flatten', [rows], { axis: 1 });
    });
    return this.op('Concat', runs, { axis: 1 });
  }
}

export function networkOf({ small, large }: Pair<Packing>, sizes: Sizes): Graph {
  const network = new Network(sizes);
  const memory = network.encoded(
    network.input(SMALL, 'float32', ['n', small.length]),
    small.blocks,
  );
  const targets = network.input(LARGE, 'float32', ['n', large.length]);
  const hidden = network.decoded(targets, large.blocks, memory);
  network.output(PREDICTED, network.predicted(hidden, large.blocks));
  return network.graph;
}

/** Xavier's start for the matrices. */
export function freshWeights({ weights }: Graph, seed: number): Weights {
  return new Map(
    [...weights].map(([name, shape]) => {
      const count = elementCount(shape);
      if (shape.length === 1) return [name, new Float32Array(count).fill(+name.endsWith('gain'))];
      const deviation = name.endsWith('positions') ? 1 : Math.sqrt(2 / (shape[0] + shape[1]));
      return [name, gaussians(count, randomFrom(seedFor(seed, 'translator', name)), deviation)];
    }),
  );
}

/** Eq. 10: each block's squared error, averaged over the pairs and the blocks. */
export function blockError(
  builder: GraphBuilder,
  predicted: Value,
  { blocks, length }: Packing,
): Value {
  const error = builder.op('Sub', [predicted, LARGE]);
  const squares = builder.op('Mul', [error, error]);
  const means = builder.op('ReduceMean', [squares], { keepdims: 0 });
  return builder.op('Mul', [means, builder.float(length / blocks.length)]);
}

export function stacked(rows: Float32Array[]): HostTensor {
  return floatTensor(joined(rows), [rows.length, rows[0].length]);
}

/** Eq. 11: block after block, each prediction being the decoder's next input. `weights` are those not bound. */
export async function generate(
  session: Session,
  inputs: Float32Array[],
  { blocks, length }: Packing,
  context: Context,
  weights: Feeds = {},
): Promise<Float32Array[]> {
  const [small, outputs] = [stacked(inputs), inputs.map(() => new Float32Array(length))];
  for (const { start, count } of blocks) {
    await pause(context);
    const found = await session.run({ ...weights, [SMALL]: small, [LARGE]: stacked(outputs) });
    const predicted = found[PREDICTED].data as Float32Array;
    outputs.forEach((x, row) =>
      x.set(cut(predicted, { start: row * length + start, count }), start),
    );
  }
  return outputs;
}
