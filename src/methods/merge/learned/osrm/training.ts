// Trains one task's adapters from their starters.
import type { Contents, Entry } from '../../../../checkpoint/parts';
import { matrixOf } from '../../../../compute/linalg';
import { seedFor } from '../../../../compute/random';
import type { Examples } from '../../../../data/batches';
import type { Objective } from '../../../../graph/autodiff';
import type { CurveChart } from '../../../../protocol/charts';
import { adam } from '../../../../train/adam';
import { trainAdapters, type Adapter } from '../../../../train/lora';
import { CROSS_ENTROPY_SLACK } from '../../../../train/losses';
import { LossMeter } from '../../../../train/meter';
import { gradientGraph } from '../../../../train/slopes';
import { checkLabelled, labelledFeeds, taskLoss } from '../examples';
import { type Layer } from '../layers';
import { baseUnder, weightsBy, type Expert, type Studio } from '../lesson';
import type { OsrmParameters } from './learn';

const WARM_UP = 0.06;

interface Course {
  task: number;
  examples: Examples;
  /** As its own graph has them. */
  layers: Layer[];
  starters: Adapter[];
}

const factorName = (letter: keyof Adapter, { name }: Layer): string => `${letter}:${name}`;

function objectiveOf({ graph }: Expert): Objective {
  return (builder) => taskLoss(builder, graph.outputs[0].name);
}

export function checkTrainable(expert: Expert, examples: Examples, layers: Layer[]): void {
  checkLabelled(expert, examples);
  gradientGraph({
    ...expert,
    objective: objectiveOf(expert),
    sources: layers.map(({ name }) => name),
  });
}

async function fineTune(
  studio: Studio,
  { task, examples, layers, starters }: Course,
  parameters: OsrmParameters,
  meter: LossMeter,
): Promise<Contents<{ losses: CurveChart }>> {
  const { context, experts, seed } = studio;
  const { steps, rank, lora_alpha: alpha, batch_size: batchSize } = parameters;
  const expert = experts[task];
  const feeds = await labelledFeeds(examples, batchSize, seedFor(seed, task));
  meter.begin(`Training for ${expert.name}`, [expert.name]);
  const adapters = await trainAdapters(
    {
      path: expert.path,
      graph: expert.graph,
      weights: weightsBy(expert.graph.weights.keys(), baseUnder(studio, expert)),
      objective: objectiveOf(expert),
      batches: () => feeds,
      steps,
      optimiser: adam(),
      slack: CROSS_ENTROPY_SLACK,
      schedule: {
        rate: parameters.learning_rate,
        decay: 'linear',
        warmup: Math.floor(WARM_UP * steps),
      },
      onLoss: (loss) => meter.record([loss]),
    },
    starters.map((starter, at) => ({ ...layers[at], ...starter })),
    alpha / rank,
    context,
  );
  const entries = adapters.flatMap((adapter, at) =>
    (['a', 'b'] as const).map((letter): [string, Entry] => {
      const { rows, columns, data } = adapter[letter];
      return [factorName(letter, layers[at]), { shape: [rows, columns], values: data }];
    }),
  );
  return { facts: { losses: meter.curve() }, entries };
}

export async function trainedAdapters(
  studio: Studio,
  course: Course,
  parameters: OsrmParameters,
  meter: LossMeter,
): Promise<{ adapters: Adapter[]; losses: CurveChart }> {
  const { rank, steps } = parameters;
  const part = await studio.stage(
    `adapter ${course.task}`,
    () => fineTune(studio, course, parameters, meter),
    () => meter.skip(steps),
  );
  const adapters = course.layers.map((layer) => ({
    a: matrixOf(rank, layer.inputs, part.floats(factorName('a', layer))),
    b: matrixOf(layer.outputs, rank, part.floats(factorName('b', layer))),
  }));
  return { adapters, losses: part.facts.losses };
}
