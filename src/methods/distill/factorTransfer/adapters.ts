// The paraphraser and the translator: short stacks of convolutions that keep height and width.
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { randomFrom, seedFor } from '../../../compute/random';
import { GraphBuilder } from '../../../graph/builder';
import type { Value, Weights } from '../../../graph/types';
import type { Loaded } from '../../training/fineTuning';
import type { FactorParameters } from './index';
import { commonSize, type Tap } from './taps';

export interface Adapter {
  name: string;
  /** Of its input, and after each layer. With the input's alone, it changes nothing. */
  channels: number[];
  kernel: number;
}

export interface Design extends Record<'encoder' | 'decoder' | 'translator', Adapter> {
  taps: Record<'teacher' | 'student', Tap>;
  /** A factor's channels, and its height and width. */
  width: number;
  size: number[];
}

const USUAL_K = 0.5;
const LEAK = 0.1;
/** On a smaller map, most of a 3 x 3 kernel would see padding. */
const LEAST_PLACES = 16;

export function designOf(
  taps: Design['taps'],
  parameters: Pick<FactorParameters, 'k' | 'adapters' | 'adapter_layers'>,
): Design {
  const { teacher, student } = taps;
  const { k = USUAL_K, adapters, adapter_layers: layers } = parameters;
  const size = commonSize(teacher, student);
  const kernel = teacher.layout === 'map' && elementCount(size) >= LEAST_PLACES ? 3 : 1;
  // A side without an adapter gives its features as they are, and the other has to meet them.
  const width = {
    both: Math.max(1, Math.round(k * teacher.channels)),
    paraphraser: student.channels,
    translator: teacher.channels,
  }[adapters];
  const from = ({ channels }: Tap, isUsed: boolean): number[] =>
    isUsed
      ? [channels, ...[[width], [width, width], [channels, width, width]][layers - 1]]
      : [width];
  const encoding = from(teacher, adapters !== 'translator');
  return {
    taps,
    width,
    size,
    encoder: { name: 'encoder', channels: encoding, kernel },
    decoder: { name: 'decoder', channels: encoding.toReversed(), kernel },
    translator: { name: 'translator', channels: from(student, adapters !== 'paraphraser'), kernel },
  };
}

function layersOf({ name, channels, kernel }: Adapter): {
  filters: Value;
  bias: Value;
  shape: number[];
}[] {
  return channels.slice(1).map((outputs, at) => ({
    filters: `factor~${name}~filters${at}`,
    bias: `factor~${name}~bias${at}`,
    shape: [outputs, channels[at], kernel, kernel],
  }));
}

export function kernelWeights(adapter: Adapter): number {
  return sum(layersOf(adapter).map(({ shape }) => elementCount(shape)));
}

export function weightNames(...adapters: Adapter[]): Value[] {
  return adapters.flatMap(layersOf).flatMap(({ filters, bias }) => [filters, bias]);
}

/** The model with the adapters' weights beside its own, started as PyTorch starts them. */
export function withAdapters(loaded: Loaded, adapters: Adapter[], seed: number): Loaded {
  const builder = new GraphBuilder(loaded.graph);
  const weights: Weights = new Map(loaded.weights);
  for (const { filters, bias, shape } of adapters.flatMap(layersOf)) {
    const random = randomFrom(seedFor(seed, filters));
    const reach = elementCount(shape.slice(1)) ** -0.5;
    const drawn = (count: number): Float32Array =>
      new Float32Array(count).map(() => reach * (2 * random() - 1));
    weights.set(builder.weight(filters, shape), drawn(elementCount(shape)));
    weights.set(builder.weight(bias, [shape[0]]), drawn(shape[0]));
  }
  return { path: loaded.path, graph: builder.graph, weights };
}

export function through(builder: GraphBuilder, adapter: Adapter, features: Value): Value {
  const { kernel } = adapter;
  const window = { kernel_shape: [kernel, kernel], pads: Array<number>(4).fill(kernel >> 1) };
  return layersOf(adapter).reduce(
    (x, { filters, bias }) =>
      builder.op('LeakyRelu', [builder.op('Conv', [x, filters, bias], window)], {
        alpha: { float: LEAK },
      }),
    features,
  );
}
