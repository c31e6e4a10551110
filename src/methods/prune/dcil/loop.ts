// Training both paths while the mask is chosen again and again.
import type { Context } from '../../../compute/context';
import { allOf } from '../../../compute/numbers';
import { reshuffled } from '../../../compute/random';
import { spread } from '../../../evaluate/samples';
import { floatTensor } from '../../../graph/builder';
import type { Value, Weights } from '../../../graph/types';
import { descend } from '../../../train/descent';
import { LossMeter, thinned } from '../../../train/meter';
import { sgd, type Optimiser } from '../../../train/optimisers';
import { withSlopes, type Slopes } from '../../../train/slopes';
import type { Points } from '../../charts';
import type { Stage } from '../../learning';
import { inLegs, Ledger } from '../../training/ledger';
import { valuesIn } from '../../training/trainee';
import type { Choice, Chooser } from './choosers';
import type { Examiner } from './examiner';
import { EXCHANGE, mutualLosses } from './losses';
import type { Looping } from './parameters';
import type { Paths, Rescaling } from './paths';
import { choosesAt, exchangeAt, progressAt, rateAt } from './schedule';

const MOMENTUM = 0.9;
export const MEASURED_CHANGES = 10;

export interface Loop {
  parameters: Looping;
  paths: Paths;
  /** A label for each. */
  lines: string[];
  chooser: Chooser;
  examiner: Examiner;
  seed: number;
  /** Of one step, for the meter. */
  work: number;
}

export interface Attempt {
  /** Tells its stages from those of another in the same job. */
  name: string;
  title: string;
  rescale?: Rescaling;
}

export interface Change {
  step: number;
  pruned: number;
  revived: number;
  /** For some: the pruned path's, under the old mask and under the new. */
  accuracies?: [before: number, after: number];
}

export interface Trained {
  /** The pruned path as a whole model. */
  weights: Weights;
  /** Its parameters without the masks. */
  unmasked: Weights;
  choice: Choice;
  changes: Change[];
  losses: { label: string; points: Points }[];
}

/** Puts the next choice in place of the last, and counts what differs. */
export function replaceChoice(choice: Choice, next: Choice): Pick<Change, 'pruned' | 'revived'> {
  let [pruned, revived] = [0, 0];
  for (const [name, stays] of choice) {
    const now = valuesIn(next, name);
    for (let at = 0; at < stays.length; at++) {
      pruned += Number(now[at] < stays[at]);
      revived += Number(now[at] > stays[at]);
    }
    stays.set(now);
  }
  return { pruned, revived };
}

/** A weight has one momentum, whichever path its gradient comes from. */
function optimiserFor(ledger: Ledger, name: Value, parameters: Looping): Optimiser {
  const { optimiser, weight_decay: weightDecay } = parameters;
  return optimiser === 'adam'
    ? ledger.adam(name, { weightDecay })
    : ledger.sgd(name, { momentum: MOMENTUM, nesterov: optimiser === 'nesterov', weightDecay });
}

export async function trainPaths(
  { parameters, paths, lines, chooser, examiner, seed, work }: Loop,
  { name, title, rescale }: Attempt,
  stage: Stage,
  context: Context,
): Promise<Trained> {
  const { steps } = parameters;
  const { original } = examiner;
  const ledger = new Ledger();
  const weights = ledger.adopt('weight', paths.start(original.weights));
  const choice = ledger.adopt('choice', chooser.whole());
  const meter = new LossMeter(steps * work, context.onProgress);
  const measured = spread(
    allOf(steps).filter((step) => choosesAt(step, parameters)),
    MEASURED_CHANGES,
  );
  const prunedPath = (): Weights => paths.pruned(weights, chooser.masksOf(choice));
  const glancing = examiner.glancing();
  const glance = async (): Promise<number> =>
    glancing.accuracy(await glancing.completed(prunedPath()));

  async function changeMask(step: number): Promise<Change> {
    const before = measured.includes(step) ? await glance() : undefined;
    const counts = replaceChoice(choice, chooser.choose(weights, progressAt(step, parameters)));
    return {
      step,
      ...counts,
      ...(before !== undefined && { accuracies: [before, await glance()] }),
    };
  }

  const travel = (slopes: Slopes): Promise<{ changes: Change[]; losses: number[][] }[]> =>
    inLegs({ name, steps, seed, work }, ledger, stage, meter, async ({ start, count }, random) => {
      const order = reshuffled(examiner.feeds, random);
      const [changes, losses]: [Change[], number[][]] = [[], []];
      let masks = chooser.masksOf(choice);
      await descend(
        {
          path: original.path,
          steps: count,
          parameters: [...weights.values()],
          optimiser: sgd(),
          optimiserOf: (at) => optimiserFor(ledger, paths.parameters[at], parameters),
          schedule: { rate: 1 },
          rateOf: (_, step) => rateAt(start + step, parameters),
          // No slack: the loss may well end above its start, since the sparsity rises.
          yardstick: 1,
          async slope(stepOfLeg) {
            const step = start + stepOfLeg;
            if (choosesAt(step, parameters)) {
              changes.push(await changeMask(step));
              masks = chooser.masksOf(choice);
            }
            const inputs = paths.inputs(weights, masks);
            const lambda = floatTensor([exchangeAt(step, parameters)], []);
            const slope = await slopes.at({ ...order.next().value, [EXCHANGE]: lambda }, inputs);
            losses.push(paths.lossesIn(slope));
            meter.record(paths.lossesIn(slope), work);
            return { loss: slope.loss, gradients: paths.gradients(slope, inputs, masks, rescale) };
          },
        },
        context,
      );
      return { changes, losses };
    });

  meter.begin(title, lines);
  const legs = await withSlopes(
    paths.differentiation(mutualLosses(parameters.temperature)),
    new Map([...original.weights].filter(([weight]) => !weights.has(weight))),
    context,
    travel,
  );
  const losses = legs.flatMap((leg) => leg.losses);
  const copies = [...prunedPath()].map(([weight, values]) => [weight, values.slice()] as const);
  return {
    weights: await examiner.completed(new Map(copies)),
    unmasked: weights,
    choice,
    changes: legs.flatMap(({ changes }) => changes),
    losses: lines.map((label, at) => ({ label, points: thinned(losses.map((x) => x[at])) })),
  };
}
