// What a generator is made of: GENIE's small one, and layers for those of the papers.
import { elementCount } from '../../../compute/dtypes';
import { gaussians } from '../../../compute/random';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../graph/types';
import { normaliseBatch } from '../../../train/batchNorm';
import {
  addGenerator,
  freshGenerator,
  freshLayers,
  generatorMultiplications,
  type GeneratorPlan,
} from '../../../train/generator';
import type { DataFreeParameters } from './parameters';

/** A network from latents to maps of an image's shape. Its BatchNorms use each batch's statistics. */
export interface Body {
  add(builder: GraphBuilder, latents: Value): Value;
  fresh(random: () => number): Weights;
  /** Of one image's forward pass, with what goes with it. */
  multiplications: number;
  /** Weights that no gradient moves. `refresh` sets them anew after each step. */
  buffers?: { names: Value[]; refresh(weights: Weights): void };
}

export interface Made {
  /** As the models take them. */
  images: Value;
  /** What the body gave. */
  raw: Value;
}

/** A body with its inputs, and with what turns its maps into images. */
export interface Design extends Omit<Body, 'add'> {
  add(builder: GraphBuilder): Made;
  /** The random inputs of so many images. */
  draw(count: number, random: () => number): Feeds;
}

const LATENTS = 'generator~latents';

export function addLatents(builder: GraphBuilder, size: number): Value {
  return builder.input(LATENTS, 'float32', ['images', size]);
}

export function drawLatents(count: number, size: number, random: () => number): Feeds {
  return { [LATENTS]: floatTensor(gaussians(count * size, random), [count, size]) };
}

/** Upsampling and normalising an element of a map takes as long as this many multiplications. */
const PER_ELEMENT = 200;

export type Shape = Pick<DataFreeParameters, 'latent_size' | 'generator_width'>;

/** `start` says where the mean and deviation of its maps begin. */
export function smallBody(
  image: number[],
  { latent_size: latent, generator_width: width }: Shape,
  start: Pick<GeneratorPlan, 'mean' | 'deviation'>,
): Body {
  const plan: GeneratorPlan = { ...start, image, latent, widths: [width, width >> 1] };
  return {
    add: (builder, latents) => addGenerator(builder, plan, latents).images,
    fresh: (random) => freshGenerator(plan, random),
    multiplications:
      generatorMultiplications(plan) + PER_ELEMENT * plan.widths[1] * elementCount(image.slice(1)),
  };
}

/** Adds layers one after another, and keeps track of their shape and their work. */
class Stack {
  multiplications = 0;

  /** `shape` is that of one example in `value`. */
  constructor(
    readonly builder: GraphBuilder,
    public value: Value,
    public shape: number[],
  ) {}

  weight(kind: string, shape: number[]): Value {
    const own = [...this.builder.graph.weights.keys()].filter((name) => name.startsWith('layer~'));
    return this.builder.weight(`layer~${own.length}~${kind}`, shape);
  }

  apply(layer: (x: Value) => Value, shape = this.shape): this {
    [this.value, this.shape] = [layer(this.value), shape];
    return this;
  }

  reshape(shape: number[]): this {
    const { builder } = this;
    return this.apply((x) => builder.op('Reshape', [x, builder.ints([0, ...shape])]), shape);
  }

  linear(width: number): this {
    const [inputs] = this.shape;
    const weights = [this.weight('matrix', [width, inputs]), this.weight('bias', [width])];
    this.multiplications += width * inputs;
    return this.apply((x) => this.builder.op('Gemm', [x, ...weights], { transB: 1 }), [width]);
  }

  /** It keeps the sides. `through` may rescale the filters. */
  conv(width: number, side: number, through = (filters: Value): Value => filters): this {
    const [inputs, ...sides] = this.shape;
    const filters = through(this.weight('filters', [width, inputs, side, side]));
    const bias = this.weight('bias', [width]);
    const window = { kernel_shape: [side, side], pads: new Array<number>(4).fill(side >> 1) };
    this.multiplications += elementCount(sides) * width * (inputs * side * side + PER_ELEMENT);
    return this.apply(
      (x) => this.builder.op('Conv', [x, filters, bias], window),
      [width, ...sides],
    );
  }

  norm(): this {
    const weights = ['scale', 'shift'].map((kind) => this.weight(kind, [this.shape[0]]));
    return this.apply((x) => normaliseBatch(this.builder, x, weights));
  }

  /** `double` makes both sides twice as long. */
  upsample(double: (builder: GraphBuilder, x: Value, sides: number[]) => Value): this {
    const [width, ...sides] = this.shape;
    return this.apply((x) => double(this.builder, x, sides), [width, ...sides.map((x) => 2 * x)]);
  }
}

/** The body of the layers that `build` stacks, and the shapes of their weights. */
export function stackedBody(
  latent: number,
  build: (stack: Stack) => void,
): Body & { shapes: Map<Value, number[]> } {
  const built = (builder: GraphBuilder, latents: Value): Stack => {
    const stack = new Stack(builder, latents, [latent]);
    build(stack);
    return stack;
  };
  const { builder, multiplications } = built(new GraphBuilder(), LATENTS);
  const shapes = builder.graph.weights;
  return {
    add: (into, latents) => built(into, latents).value,
    fresh: (random) => freshLayers(shapes, random),
    multiplications,
    shapes,
  };
}
