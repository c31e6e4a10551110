// The grid of each pruned layer: the gradients that lead to it, and the rounding onto it.
import type { Value, Weights } from '../../../graph/types';
import type { Optimiser } from '../../../train/optimisers';
import { rounded } from '../../quantize/learned/levels';
import { headingOf, onGrid, positionScaled } from '../../quantize/learned/psgd/scaling';
import type { Reworked } from '../../rework';
import { valuesIn } from '../../training/trainee';
import type { Rescaling } from '../dcil/paths';

/** The step itself comes later, when the masked weights have their gradients too. */
const noStep: Optimiser = () => () => undefined;

/** lambda_s * s * G_P (equations 6.1 and 6.2), where lambda_s is 4 * strength / Delta at the start. */
export function towardGrid(
  start: Weights,
  names: Value[],
  bits: number,
  strength: number,
): Rescaling {
  const scalings = new Map(
    names.map((name) => {
      const values = valuesIn(start, name);
      const { target, usual } = headingOf(values, bits);
      return [name, positionScaled(target, strength / usual, noStep)(values.length)];
    }),
  );
  return (name, values, gradient) => scalings.get(name)?.(values, gradient, 0);
}

export function withRounded(weights: Weights, names: Value[], bits: number): Weights {
  const changed = names.map(
    (name) => [name, rounded(onGrid(bits), valuesIn(weights, name))] as const,
  );
  return new Map([...weights, ...changed]);
}

/** Plain rounding finds the same grid again, since the largest weight lies on its end. */
export function roundingOf(names: Value[], bits: number): Reworked['rounding'] {
  return {
    parameters: { bits, granularity: 'tensor', symmetric: true },
    layers: [{ match: '*', keep: true }, ...names.map((match) => ({ match, bits }))],
  };
}
