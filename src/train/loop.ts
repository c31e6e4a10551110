// The training loop that every method which trains goes through.
import type { Context } from '../compute/context';
import { differentiate, parametersOf, type Objective } from '../graph/autodiff';
import { floatTensor } from '../graph/builder';
import { Session } from '../graph/session';
import type { Feeds, Graph, Value, Weights } from '../graph/types';
import { InputError } from '../protocol/errors';
import { ProgressMeter } from '../protocol/progress';
import type { Optimiser } from './optimisers';
import { pause } from '../compute/pause';
import { rateAt, type Schedule } from './schedules';

export interface Training {
  /** The model's, for messages. */
  path: string;
  graph: Graph;
  /** Where training starts. They are not changed. */
  weights: Weights;
  /** The weights that move; by default all but the statistics of batch norms. */
  trainable?: Value[];
  /** Adds a scalar loss, and the inputs that it needs, such as labels. */
  objective: Objective;
  /** One pass over the data, with a tensor for every input. Called again until the steps are done. */
  batches(epoch: number): AsyncIterable<Feeds> | Iterable<Feeds>;
  steps: number;
  optimiser: Optimiser;
  schedule: Schedule;
  /** Gradients are scaled down together where their joint norm is larger than this. */
  largestNorm?: number;
  /** Names the work in progress reports. */
  stage?: string;
}

export interface Trained {
  /** Every weight. Those that did not move are the arrays that were given. */
  weights: Weights;
  /** The loss curve: each step's loss, before its update. */
  losses: number[];
}

function checkSettings({
  steps,
  schedule: { rate, warmup = 0 },
  largestNorm = Infinity,
}: Training): void {
  const demand = (holds: boolean, name: string, value: number, wanted: string): void => {
    if (!holds) throw new InputError(name, `It is ${value}.`, `Give ${wanted}.`);
  };
  demand(Number.isInteger(steps) && steps > 0, 'steps', steps, 'a whole number above 0');
  demand(Number.isFinite(rate) && rate > 0, 'learning rate', rate, 'a number above 0');
  demand(
    warmup >= 0 && warmup < steps,
    'warm-up',
    warmup,
    `a number of steps from 0 to ${steps - 1}`,
  );
  demand(largestNorm > 0, 'largest gradient norm', largestNorm, 'a number above 0');
}

async function* endlessBatches(training: Training): AsyncGenerator<Feeds> {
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

function jointNorm(gradients: Float32Array[]): number {
  let sum = 0;
  for (const values of gradients) {
    for (let index = 0; index < values.length; index++) sum += values[index] * values[index];
  }
  return Math.sqrt(sum);
}

function scaleAll(gradients: Float32Array[], factor: number): void {
  for (const values of gradients) {
    for (let index = 0; index < values.length; index++) values[index] *= factor;
  }
}

export async function train(training: Training, context: Context): Promise<Trained> {
  checkSettings(training);
  const { path, graph, steps, largestNorm = Infinity, trainable = parametersOf(graph) } = training;
  const { builder, loss, gradients } = differentiate(graph, training.objective, trainable, path);
  if (gradients.size === 0) {
    throw new InputError(
      path,
      'The loss depends on none of the weights to be trained.',
      'Choose other weights.',
    );
  }
  const lossOutput = builder.output('train~loss', loss);
  const moving = [...gradients].map(([name, gradient]) => {
    const values = training.weights.get(name)?.slice();
    if (!values) throw new Error(`"${name}" is to be trained, but is not among the weights.`);
    const output = builder.output(`train~gradient~${name}`, gradient);
    return { name, values, output, update: training.optimiser(values.length) };
  });
  // Frozen weights are bound, so that the runtime packs them once. The rest are fed to each run.
  const frozen = new Map([...training.weights].filter(([name]) => !gradients.has(name)));
  const fed = Object.fromEntries(
    moving.map(({ name, values }) => [name, floatTensor(values, builder.graph.weights.get(name))]),
  );

  const losses: number[] = [];
  const meter = new ProgressMeter(training.stage ?? 'Training', steps, context.onProgress);
  const session = await Session.ofGraph(builder.graph, frozen, context.pool.size);
  await session.use(async () => {
    for await (const feeds of endlessBatches(training)) {
      await pause(context);
      const results = await session.run({ ...feeds, ...fed });
      const slopes = moving.map(({ output }) => results[output].data as Float32Array);
      const [value, norm] = [Number(results[lossOutput].data[0]), jointNorm(slopes)];
      if (!Number.isFinite(value + norm)) {
        const problem = `The loss or its gradient is not finite at step ${losses.length + 1}.`;
        throw new InputError(
          path,
          problem,
          'Lower the learning rate, and check the model and the data for NaN.',
        );
      }
      if (norm > largestNorm) scaleAll(slopes, largestNorm / norm);
      const rate = rateAt(training.schedule, losses.length, steps);
      moving.forEach(({ values, update }, index) => update(values, slopes[index], rate));
      meter.advance(1);
      if (losses.push(value) === steps) break;
    }
  });
  return {
    weights: new Map([
      ...training.weights,
      ...moving.map(({ name, values }) => [name, values] as const),
    ]),
    losses,
  };
}
