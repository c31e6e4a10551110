// Plain fine-tuning of a whole float model, which pruning ends with and distillation is made of.
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import type { Batch } from '../../data/types';
import { spread } from '../../evaluate/samples';
import { differentiable, parametersOf } from '../../graph/autodiff';
import type { Feeds, Graph, HostTensor, Value, Weights } from '../../graph/types';
import type { Chart } from '../../protocol/charts';
import { NOTABLE_SPARSITY } from '../../protocol/model';
import { withBatchStatistics } from '../../train/batchNorm';
import type { LossMeter } from '../../train/meter';
import { masked, type Optimiser } from '../../train/optimisers';
import { rateAt } from '../../train/schedules';
import { accuracyChart, lossChart, type Points } from '../charts';
import type { Stage } from '../learning';
import type { Layer } from '../model/types';
import { accuracyOf, answered, logitsOf, type Supervision } from './labels';
import { trainInLegs, valuesOf, type Journey } from './legs';
import { batchSizeOn, noiseOfBatches } from './trainee';

/** A graph with values for its weights. */
export interface Loaded {
  /** For messages. */
  path: string;
  graph: Graph;
  weights: Weights;
}

const feedsOf = (batches: Batch[]): Feeds[] => batches.map(({ feeds }) => feeds);

export async function logitsOn(
  loaded: Loaded,
  batches: Batch[],
  context: Context,
): Promise<HostTensor[]> {
  const logits = logitsOf(loaded.graph);
  const found = await valuesOf(loaded, loaded.weights, [logits], feedsOf(batches), context);
  return found.map((each) => each[logits]);
}

export async function accuracyOn(
  loaded: Loaded,
  batches: Batch[],
  context: Context,
): Promise<number> {
  return accuracyOf(batches, await logitsOn(loaded, batches, context));
}

/** Batches without labels get the model's answers. */
export async function labelledBy(
  loaded: Loaded,
  batches: Batch[],
  context: Context,
): Promise<Batch[]> {
  if (batches.every(({ labels }) => labels)) return batches;
  const logits = await logitsOn(loaded, batches, context);
  return batches.map((batch, at) => answered(batch, logits[at]));
}

const BATCHES_FOR_STATISTICS = 32;

/** The weights, with the stored statistics of the BatchNorms measured again on some of these batches. */
export async function withNormsMeasured(
  { path, graph: given, weights }: Loaded,
  batches: Feeds[],
  context: Context,
): Promise<Weights> {
  const { graph, moments } = withBatchStatistics(differentiable(given, path));
  if (moments.size === 0) return weights;
  const wanted = [...moments.values()].flatMap(({ mean, variance }) => [mean, variance]);
  const some = spread(batches, BATCHES_FOR_STATISTICS);
  const found = await valuesOf({ path, graph }, weights, wanted, some, context);
  const overall = (of: (batch: Feeds) => number): number => sum(found.map(of)) / found.length;
  const measured = new Map(weights);
  for (const [{ inputs }, { mean, variance }] of moments) {
    const read = (batch: Feeds, value: Value, at: number): number => Number(batch[value].data[at]);
    const means = new Float32Array(found[0][mean].data.length).map((_, at) =>
      overall((batch) => read(batch, mean, at)),
    );
    const variances = means.map((middle, at) =>
      overall((batch) => read(batch, variance, at) + (read(batch, mean, at) - middle) ** 2),
    );
    measured.set(inputs[3], means).set(inputs[4], variances);
  }
  return measured;
}

/** Fewer examples give statistics too noisy to train on. */
const LEAST_BATCH = 16;

/** Whether its BatchNorms can train on batches of this size: each has stored statistics of its own. */
export function trainsNorms({ nodes, weights }: Graph, batchSize: number): boolean {
  const stored = nodes.flatMap(({ op, inputs }) =>
    op === 'BatchNormalization' ? inputs.slice(3) : [],
  );
  return (
    stored.length > 0 &&
    batchSize >= LEAST_BATCH &&
    new Set(stored.filter((name) => weights.has(name))).size === stored.length
  );
}

/** A batch that is small for lack of examples will do: it is the same at every step, so its statistics are steady. */
function tunesNorms(graph: Graph, batchSize: number): boolean {
  return trainsNorms(graph, batchSizeOn(graph, batchSize));
}

/** The graph as it runs while it is fine-tuned. */
export function trainingGraph({ path, graph: given }: Loaded, batchSize: number): Graph {
  const graph = differentiable(given, path);
  return tunesNorms(graph, batchSize) ? withBatchStatistics(graph).graph : graph;
}

/** Masks for those layers that have been pruned. */
export function masksOfZeros(layers: Layer[], weights: Weights): Weights {
  const masks: Weights = new Map();
  for (const { name } of layers) {
    const mask = weights.get(name)?.map((value) => Number(value !== 0));
    if (mask && sum(mask) < (1 - NOTABLE_SPARSITY) * mask.length) masks.set(name, mask);
  }
  return masks;
}

export interface Pacing {
  steps: number;
  /** At its peak. Adam's rises over the first twentieth of the steps, and then falls to 0. */
  rate: number;
  /** SGD has momentum and weight decay, and a tenth of its rate after half and after three quarters of the steps. */
  optimiser?: 'adam' | 'sgd';
  /** Where these are 0, the weights stay 0. */
  masks?: Weights;
}

const WEIGHT_DECAY = 5e-4;

function decaying(optimiser: Optimiser): Optimiser {
  return (count) => {
    const update = optimiser(count);
    return (values, gradient, rate) => {
      for (let at = 0; at < count; at++) gradient[at] += WEIGHT_DECAY * values[at];
      update(values, gradient, rate);
    };
  };
}

/** How the weights of a journey move. */
export function paced({ steps, rate, optimiser = 'adam', masks }: Pacing): Pick<
  Journey<unknown>,
  'steps' | 'rateOf' | 'wrap'
> & {
  optimiser: 'adam' | undefined;
} {
  const isAdam = optimiser === 'adam';
  const schedule = { rate, decay: 'cosine', warmup: Math.floor(steps / 20) } as const;
  const drops = (step: number): number => Number(step >= steps / 2) + Number(step >= 0.75 * steps);
  return {
    steps,
    optimiser: isAdam ? 'adam' : undefined,
    rateOf: (_, step) => (isAdam ? rateAt(schedule, step, steps) : rate / 10 ** drops(step)),
    wrap(name, plain) {
      const [mask, own] = [masks?.get(name), isAdam ? plain : decaying(plain)];
      return mask ? masked(mask, own) : own;
    },
  };
}

/** Weights that only the objective reads train too, if the graph declares them. */
export interface FineTuning extends Loaded, Supervision, Pacing, Pick<Journey<number>, 'traced'> {
  seed: number;
  batchSize: number;
  /** Labelled, and not among the feeds. */
  held: Batch[];
  /** Of one step, for the meter. */
  work: number;
}

export interface FineTuned {
  weights: Weights;
  losses: Points;
  traces: Points[];
  /** On the held-out examples, from step 0 on. */
  accuracies: [number, number][];
}

/** BatchNorms use each batch's statistics where they can, and are measured again at the end. */
export async function fineTune(
  tuning: FineTuning,
  stage: Stage,
  meter: LossMeter,
  context: Context,
): Promise<FineTuned> {
  const { path, feeds, held } = tuning;
  const graph = differentiable(tuning.graph, path);
  const isLive = tunesNorms(graph, tuning.batchSize);
  const finished = async (weights: Weights): Promise<Weights> =>
    isLive ? withNormsMeasured({ path, graph, weights }, feeds, context) : weights;
  const { weights, losses, traces, measures } = await trainInLegs(
    {
      ...tuning,
      ...paced(tuning),
      slack: tuning.slack && tuning.slack * noiseOfBatches(graph, tuning.batchSize),
      name: 'fine-tuning',
      title: 'Fine-tuning',
      graph: trainingGraph(tuning, tuning.batchSize),
      trainable: parametersOf(graph),
      feeds: () => feeds,
      measure: async (now) =>
        accuracyOn({ path, graph, weights: await finished(now) }, held, context),
    },
    stage,
    meter,
    context,
  );
  return {
    weights: await finished(weights),
    losses,
    traces,
    accuracies: [
      [0, await accuracyOn(tuning, held, context)],
      ...measures.map(({ step, measure }): [number, number] => [step, measure]),
    ],
  };
}

/** `original` is the name and the held-out accuracy of the model that is to be matched. */
export function fineTuningCharts(
  { losses, accuracies }: Pick<FineTuned, 'losses' | 'accuracies'>,
  label: string,
  original: [label: string, accuracy: number],
): Chart[] {
  return [
    accuracyChart(
      [{ label, points: accuracies }],
      original[1],
      'On the held-out examples. Without labels, it is the agreement with the original.',
      original[0],
    ),
    lossChart('Loss', [{ label: 'Loss', points: losses }]),
  ];
}
