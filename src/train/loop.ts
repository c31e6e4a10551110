// Trains a graph's own weights on batches.
import type { Context } from '../compute/context';
import { pause } from '../compute/pause';
import { parametersOf, type Objective } from '../graph/autodiff';
import type { Feeds, Graph, Value, Weights } from '../graph/types';
import { InputError } from '../protocol/errors';
import { checkPace, Descender, type Pace } from './descent';
import { LossMeter } from './meter';
import type { Optimiser } from './optimisers';
import { gradientGraph, withSlopes } from './slopes';

export interface Training extends Pace {
  graph: Graph;
  /** Where training starts. They are not changed. */
  weights: Weights;
  /** The weights that move; by default all but the statistics of batch norms. */
  trainable?: Value[];
  /** Adds a scalar loss, and the inputs that it needs, such as labels. */
  objective: Objective;
  /** One pass over the data, with a tensor for every input. Called again until the steps are done. */
  batches(epoch: number, moving: Weights): AsyncIterable<Feeds> | Iterable<Feeds>;
  /** For a weight that does not follow the common schedule, or the common optimiser. */
  rateFor?(weight: Value, step: number): number | undefined;
  optimiserFor?(weight: Value): Optimiser | undefined;
  /** An output that is reported and checked for divergence, where the objective has terms that come and go. */
  watched?: Value;
  /** Is told each step's loss, where the training is part of a longer job. */
  onLoss?(loss: number, outputs: Feeds): void;
}

export interface Trained {
  /** Every weight. Those that did not move are the arrays that were given. */
  weights: Weights;
  /** The loss curve: each step's loss, before its update. */
  losses: number[];
}

async function* endlessBatches(training: Training, moving: Weights): AsyncGenerator<Feeds, never> {
  for (let epoch = 0; ; epoch++) {
    let empty = true;
    for await (const feeds of training.batches(epoch, moving)) {
      empty = false;
      yield feeds;
    }
    if (empty)
      throw new InputError(
        training.path,
        'There are no examples to train it on.',
        'Give at least one.',
      );
  }
}

function ownMeter({ steps }: Training, context: Context): (loss: number) => void {
  const meter = new LossMeter(steps, context.onProgress);
  meter.begin('Training', ['Loss']);
  return (loss) => meter.record([loss]);
}

function withDescender<T>(
  training: Training,
  context: Context,
  work: (descender: Descender, weights: Weights) => Promise<T>,
): Promise<T> {
  checkPace(training);
  const differentiation = {
    ...training,
    sources: training.trainable ?? parametersOf(training.graph),
  };
  const moving: Weights = new Map(
    gradientGraph(differentiation).sources.map((name) => {
      const values = training.weights.get(name)?.slice();
      if (!values) throw new Error(`"${name}" is to be trained, but is not among the weights.`);
      return [name, values];
    }),
  );
  const frozen = new Map([...training.weights].filter(([name]) => !moving.has(name)));
  const batches = endlessBatches(training, moving);
  const names = [...moving.keys()];
  const { watched, onLoss = ownMeter(training, context) } = training;

  return withSlopes(differentiation, frozen, context, (slopes) => {
    const descender = new Descender({
      ...training,
      parameters: [...moving.values()],
      rateOf: (at, step) => training.rateFor?.(names[at], step),
      optimiserOf: (at) => training.optimiserFor?.(names[at]),
      async slope() {
        const { gradients, outputs, ...slope } = await slopes.at(
          (await batches.next()).value,
          moving,
        );
        const loss = watched ? Number(outputs[watched].data[0]) : slope.loss;
        onLoss(loss, outputs);
        return { loss, gradients: [...gradients.values()] };
      },
    });
    return work(descender, new Map([...training.weights, ...moving]));
  });
}

/** Each takes one step, and then the next one does. All have as many steps as the first. */
export function trainInTurns(trainings: Training[], context: Context): Promise<Trained[]> {
  const open = async (ready: [Descender, Weights][]): Promise<Trained[]> => {
    const next = trainings.at(ready.length);
    if (next) return withDescender(next, context, (...opened) => open([...ready, opened]));
    for (let step = 0; step < trainings[0].steps; step++) {
      for (const [descender] of ready) {
        await pause(context);
        await descender.step();
      }
    }
    return ready.map(([{ losses }, weights]) => ({ weights, losses }));
  };
  return open([]);
}

export async function train(training: Training, context: Context): Promise<Trained> {
  return (await trainInTurns([training], context))[0];
}
