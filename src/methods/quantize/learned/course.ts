// What a quantization that learns is given, and what it gives back.
import type { Context } from '../../../compute/context';
import { batchesOf, mixed, type Examples } from '../../../data/batches';
import type { Batch, DataTarget } from '../../../data/types';
import { spread } from '../../../evaluate/samples';
import type { Feeds, Graph, HostTensor, Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { plural } from '../../../protocol/format';
import { total } from '../../../train/losses';
import { gradientGraph } from '../../../train/slopes';
import type { Cost, Deliverable, Stage } from '../../learning';
import type { Draft } from '../model/draft';
import { edgeLayers, type ActivationBits } from '../model/edges';
import type { Layer, Model, PlannedLayer, Use } from '../model/types';

export interface Assignment {
  model: Model;
  /** The model's prepared graph, and its path for messages. */
  graph: Graph;
  path: string;
  /** The method's own. */
  layers: PlannedLayer[];
  /** Absent where activations stay in float. */
  activations?: ActivationBits;
  /** Never among those that accuracy is measured on. */
  examples?: Examples;
  /** Where to look up how the model's images are prepared. */
  settings: Pick<DataTarget, 'path' | 'folders' | 'config'>;
  seed: number;
}

export interface Learned {
  /** For the report. */
  figures: Record<string, unknown>;
  files?: Deliverable[];
  /** A batch on which the written file is compared with what was trained. */
  probe: Feeds;
  /** The first output on it in the graph that was trained, where that is not the draft's own. */
  expected?: HostTensor;
  /** Adds to the figures and charts what the finished draft does, on test examples if there are any. */
  review?(test?: Examples): Promise<void>;
}

export interface Course {
  cost: Cost;
  /** The memory that it holds at its peak, besides the model's weights. */
  bytes?: number;
  /** Said with the estimate, while there is still time to stop. */
  caution?: string;
  /** Puts its grids, activation ranges and changed weights into the draft. */
  run(draft: Draft, stage: Stage): Promise<Learned>;
}

/** Refuses whatever it cannot learn from, and says what the rest will take. */
export type Teacher<Parameters> = (
  assignment: Assignment,
  parameters: Parameters,
  context: Context,
) => Promise<Course>;

/** For the unrounded weights that training leaves. */
export function trainedWeights({ weights: shapes }: Graph, weights: Weights): Deliverable {
  const entries = [...weights].flatMap(([name, values]) => {
    const shape = shapes.get(name);
    return shape ? [[name, { shape, values }] as const] : [];
  });
  return { file: 'trained.safetensors', kind: 'trained', contents: { facts: {}, entries } };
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
export function examplesOf({ examples, path }: Assignment, least: number): Examples {
  if (!examples) throw new InputError(path, 'There is no data to learn from.', 'Give --data.');
  const { data, indices } = examples;
  if (indices.length >= least) return examples;
  const cause = indices.length < data.size ? ' once half are kept for the test' : '';
  throw new InputError(
    data.path,
    `It gives ${plural(indices.length, 'example')} to learn from${cause}, and the method needs at least ${least}.`,
    'Give more examples.',
  );
}

/** The last layer of a classifier, with its one use. Any other model is refused. */
export function classifierOf(
  { model, path }: Assignment,
  title: string,
): { layer: Layer; use: Use } {
  const { last: layer } = edgeLayers(model.layers);
  if (model.task === 'classification' && layer?.kind === 'linear' && layer.uses.length === 1)
    return { layer, use: layer.uses[0] };
  throw new InputError(
    path,
    `${title} is for classifiers that end in one linear layer, and this is not one.`,
    'Use the method genie.',
  );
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
  { path, graph, layers }: Assignment,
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
