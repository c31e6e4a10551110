// One model that is to be trained, and the examples that it learns from.
import { batchesOf, checkEnough, mixed, type Examples } from '../../data/batches';
import { fixedSize } from '../../data/tensors';
import type { Batch, DataTarget } from '../../data/types';
import { spread } from '../../evaluate/samples';
import { segmentsOf } from '../../graph/cutting';
import { madeUpFeeds, takesSmallInputs } from '../../graph/madeUp';
import type { Feeds, Graph, Value, Weights } from '../../graph/types';
import { floatsOf } from '../../graph/weights';
import { nestedNodes } from '../../graph/wiring';
import { InputError } from '../../protocol/errors';
import { total } from '../../train/losses';
import { gradientGraph } from '../../train/slopes';
import { sourceIn } from '../model/layers';
import type { Layer, Model } from '../model/types';
import { declaredImage, takesImages } from './images';

export interface Trainee {
  model: Model;
  /** The model's prepared graph, and its path for messages. */
  graph: Graph;
  path: string;
  /** Those that the method works on. */
  layers: Layer[];
  /** Never among those that accuracy is measured on. */
  examples?: Examples;
  /** Where to look up how the model's images are prepared. */
  settings: Pick<DataTarget, 'path' | 'folders' | 'config'>;
  seed: number;
}

/** At most `samples` of them, evenly spread, in batches that mix the classes. */
export function batchesFrom(
  examples: Examples,
  { samples, batch_size: size }: { samples: number; batch_size: number },
  seed: number,
): Promise<Batch[]> {
  return batchesOf(mixed({ ...examples, indices: spread(examples.indices, samples) }, seed), size);
}

/** All that there are. Fewer than `least` are refused. */
export function examplesOf({ examples, path }: Trainee, least: number): Examples {
  if (!examples) throw new InputError(path, 'There is no data to learn from.', 'Give --data.');
  checkEnough(examples, least);
  return examples;
}

/** As `batchesFrom`, with a fifth of the examples held out from training. */
export async function withHeldOut(
  examples: Examples,
  { samples, batch_size: size }: { samples: number; batch_size: number },
  seed: number,
): Promise<Record<'training' | 'held', Batch[]>> {
  const { data, indices } = mixed(
    { ...examples, indices: spread(examples.indices, samples) },
    seed,
  );
  const held = Math.ceil(indices.length / 5);
  return {
    training: await batchesOf({ data, indices: indices.slice(held) }, size),
    held: await batchesOf({ data, indices: indices.slice(0, held) }, size),
  };
}

/** Refuses a model with an operator between its layers and these outputs that has no gradient. */
export function checkTrainable(
  { path, graph, layers }: Trainee,
  outputs = [graph.outputs[0].name],
): void {
  gradientGraph({
    path,
    graph,
    objective: (builder) =>
      builder.op(
        'Sum',
        outputs.map((name) => total(builder, name)),
      ),
    sources: layers.map(({ name }) => name),
  });
}

/** Read anew with each call. */
export function weightsOf({ model, graph }: Trainee): Weights {
  return new Map([...graph.weights.keys()].map((name) => [name, floatsOf(sourceIn(model, name))]));
}

export function valuesIn(weights: Weights, name: Value): Float32Array {
  const values = weights.get(name);
  if (!values) throw new Error(`There is no weight "${name}".`);
  return values;
}

/** A batch of at most `count` examples, which are made up where there are none. */
export async function sampleFeeds(trainee: Trainee, count: number): Promise<Feeds> {
  const { examples, graph } = trainee;
  if (examples) {
    const batches = await batchesOf(
      { ...examples, indices: spread(examples.indices, count) },
      count,
    );
    return batches[0].feeds;
  }
  const image = takesImages(graph) ? declaredImage(trainee) : [];
  const inputs = graph.inputs.map((port) => ({
    ...port,
    shape: port.shape?.map((size, axis) =>
      typeof size === 'number' ? size : ([count, ...image][axis] ?? size),
    ),
  }));
  if (takesSmallInputs({ inputs })) return madeUpFeeds({ inputs });
  throw new InputError(trainee.path, 'Its inputs are too large to make up.', 'Give --data.');
}

export function checkNoControlFlow(
  { graph, path }: Pick<Trainee, 'graph' | 'path'>,
  title: string,
): void {
  const branching = graph.nodes.find((node) => nestedNodes(node).length > 0);
  if (branching)
    throw new InputError(
      path,
      `Its graph has the operator ${branching.op}, and ${title} cannot look inside it.`,
      'Use the safetensors model, or an export without control flow.',
    );
}

/** A graph may fix a smaller size than was asked for. */
export function batchSizeOn({ inputs }: Graph, asked: number): number {
  return Math.min(asked, fixedSize(inputs[0], 0) ?? Infinity);
}

/** 1 for batches of 16 examples and more, and higher for smaller ones. */
export function noiseOfBatches(graph: Graph, batchSize: number): number {
  return Math.max(1, 16 / batchSizeOn(graph, batchSize));
}

/** Adam's. Its steps have one size whatever the weights' is, so wider layers, and attention, take smaller ones. */
export function usualRate({ graph, layers }: Trainee, batchSize: number): number {
  const widths = layers.map(({ channels }) => channels).sort((a, b) => a - b);
  const attends = segmentsOf(graph).some((segment) => segment.attends);
  const rate = Math.min(0.002, (attends ? 0.03 : 0.13) / widths[widths.length >> 1]);
  return Number((rate / noiseOfBatches(graph, batchSize)).toPrecision(1));
}
