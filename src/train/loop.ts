// Trains a graph's own weights on batches.
import type { Context } from '../compute/context';
import { parametersOf, type Objective } from '../graph/autodiff';
import type { Feeds, Graph, Value, Weights } from '../graph/types';
import { InputError } from '../protocol/errors';
import { checkPace, descend, type Pace } from './descent';
import { LossMeter } from './meter';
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
  batches(epoch: number): AsyncIterable<Feeds> | Iterable<Feeds>;
  /** Is told each step's loss, where the training is part of a longer job. */
  onLoss?(loss: number): void;
}

export interface Trained {
  /** Every weight. Those that did not move are the arrays that were given. */
  weights: Weights;
  /** The loss curve: each step's loss, before its update. */
  losses: number[];
}

async function* endlessBatches(training: Training): AsyncGenerator<Feeds, never> {
  for (let epoch = 0; ; epoch++) {
    let empty = true;
    for await (const feeds of training.batches(epoch)) {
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

export async function train(training: Training, context: Context): Promise<Trained> {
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
  const batches = endlessBatches(training);
  const { onLoss = ownMeter(training, context) } = training;

  const losses = await withSlopes(differentiation, frozen, context, (slopes) =>
    descend(
      {
        ...training,
        parameters: [...moving.values()],
        async slope() {
          const { loss, gradients } = await slopes.at((await batches.next()).value, moving);
          onLoss(loss);
          return { loss, gradients: [...gradients.values()] };
        },
      },
      context,
    ),
  );
  return { weights: new Map([...training.weights, ...moving]), losses };
}
