// What a quantization that learns is given, and what it gives back.
import type { Context } from '../../../compute/context';
import { type Examples } from '../../../data/batches';
import type { Feeds, Graph, HostTensor, Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import type { Cost, Deliverable, Stage } from '../../learning';
import { edgeLayers } from '../../model/layers';
import type { Layer, Use } from '../../model/types';
import type { Trainee } from '../../training/trainee';
import type { Draft } from '../model/draft';
import type { ActivationBits } from '../model/edges';
import type { PlannedLayer } from '../model/types';

export interface Assignment extends Trainee {
  layers: PlannedLayer[];
  /** Absent where activations stay in float. */
  activations?: ActivationBits;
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
