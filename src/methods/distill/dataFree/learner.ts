// Weights that take a step whenever it is their turn, and go on where a ledger left them.
import type { Value, Weights } from '../../../graph/types';
import { Descender } from '../../../train/descent';
import type { Optimiser } from '../../../train/optimisers';
import type { Slope } from '../../../train/slopes';
import type { Ledger } from '../../training/ledger';

export interface Learning {
  /** Tells its count of steps from another's in the ledger. */
  name: string;
  /** The model's, for messages. */
  path: string;
  /** They are changed in place. */
  weights: Weights;
  optimiserFor(weight: Value): Optimiser;
  rateAt(step: number): number;
}

export type Gradient = Pick<Slope, 'loss' | 'gradients'>;

export interface Learner {
  step(slope: Gradient): Promise<void>;
  /** Steps so far. */
  taken(): number;
}

export function learner(learning: Learning, ledger: Ledger): Learner {
  const [names, parameters] = [[...learning.weights.keys()], [...learning.weights.values()]];
  const taken = ledger.array(`steps:${learning.name}`, 1);
  let latest: Gradient;
  const descender = new Descender({
    path: learning.path,
    parameters,
    steps: Number.MAX_SAFE_INTEGER,
    // An opponent pushes the loss up, so its first value is nothing to tell a runaway by.
    yardstick: Infinity,
    schedule: { rate: 1 },
    rateOf: () => learning.rateAt(taken[0]),
    optimiser: learning.optimiserFor(names[0]),
    optimiserOf: (at) => learning.optimiserFor(names[at]),
    slope: () =>
      Promise.resolve({
        loss: latest.loss,
        gradients: names.map(
          (name, at) => latest.gradients.get(name) ?? new Float32Array(parameters[at].length),
        ),
      }),
  });
  return {
    async step(slope) {
      latest = slope;
      await descender.step();
      taken[0]++;
    },
    taken: () => taken[0],
  };
}

/** Weight decay that passes through the optimiser, as that of PyTorch's Adam does. */
export function decayed(decay: number, optimiser: Optimiser): Optimiser {
  return (count) => {
    const update = optimiser(count);
    return (values, gradient, rate) => {
      for (let at = 0; at < count; at++) gradient[at] += decay * values[at];
      update(values, gradient, rate);
    };
  };
}
