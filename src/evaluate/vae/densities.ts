// Draws z from the encoder, and gives log p(x, z) and log q(z | x) for each draw.
import { elementCount } from '../../compute/dtypes';
import { stopGradient, withGradient } from '../../graph/autodiff/custom';
import type { GraphBuilder } from '../../graph/builder';
import { ELEMENT_TYPES } from '../../graph/elementTypes';
import type { Value } from '../../graph/types';
import { decode, encode, expectation, reshaped, type Vae } from './halves';

/** The input of standard normal draws, [examples, draws, d]. */
export const NOISE = 'vae~noise';

const LOG_ROOT_TWO_PI = 0.5 * Math.log(2 * Math.PI);

/** Each is [examples, draws]. */
export interface Densities {
  /** log p(x, z), over the observed entries of x. */
  joint: Value;
  /** log p(x, z) - log q(z | x). */
  logWeights: Value;
}

function overLastAxis(builder: GraphBuilder, values: Value): Value {
  return builder.op('ReduceSum', [values, builder.ints([2])], { keepdims: 0 });
}

/** log N(x; 0, sigma^2), entry by entry. */
function logNormal(builder: GraphBuilder, x: Value, sigma = 1): Value {
  const squares = builder.op('Mul', [builder.op('Mul', [x, x]), builder.float(-0.5 / sigma ** 2)]);
  return builder.op('Sub', [squares, builder.float(LOG_ROOT_TWO_PI + Math.log(sigma))]);
}

/** x * l - softplus(l), entry by entry. The runtime's own Softplus takes longer than a small decoder. */
function logBernoulli(builder: GraphBuilder, x: Value, logits: Value): Value {
  const likelier = builder.op('Log', [builder.op('Sigmoid', [builder.op('Abs', [logits])])]);
  const softplus = builder.op('Sub', [builder.op('Relu', [logits]), likelier]);
  const entries = builder.op('Sub', [builder.op('Mul', [x, logits]), softplus]);
  return withGradient(builder, entries, [logits], (a, { gradient }) => [
    () => a.mul(gradient, a.sub(x, a.apply('Sigmoid', logits))),
  ]);
}

/** log p(x | z), entry by entry. */
function logLikelihoods(builder: GraphBuilder, { sigma }: Vae, x: Value, decoded: Value): Value {
  if (sigma === undefined) return logBernoulli(builder, x, decoded);
  return logNormal(builder, builder.op('Sub', [x, decoded]), sigma);
}

/** Each is [examples, 1, D]. */
interface Completed {
  x: Value;
  /** 1 where the entry was observed, else 0. Absent where all were. */
  mask?: Value;
}

/** The gaps, which are NaN, get what the decoder makes of the example with zeros in them. */
function completed(builder: GraphBuilder, vae: Vae, given: Value): Completed {
  const gaps = builder.op('IsNaN', [given]);
  const zeroed = builder.op('Where', [gaps, builder.float(0), given]);
  const guess = expectation(builder, vae, decode(builder, vae, encode(builder, vae, zeroed).mean));
  return {
    x: stopGradient(builder, builder.op('Where', [gaps, guess, zeroed])),
    mask: builder.op('Cast', [builder.op('Not', [gaps])], { to: ELEMENT_TYPES.float32.code }),
  };
}

/** For a builder that began with the VAE's ground. The prior is N(0, I). */
export function densitiesOf(builder: GraphBuilder, vae: Vae, hasGaps: boolean): Densities {
  const given = reshaped(builder, vae.observed, [-1, 1, elementCount(vae.exampleShape)]);
  const { x, mask }: Completed = hasGaps ? completed(builder, vae, given) : { x: given };
  const { mean, deviation } = encode(builder, vae, x);
  const noise = builder.input(NOISE, 'float32', [
    'examples',
    'draws',
    elementCount(vae.latentShape),
  ]);
  const z = builder.op('Add', [mean, builder.op('Mul', [deviation, noise])]);

  const entries = logLikelihoods(builder, vae, x, decode(builder, vae, z));
  const joint = builder.op('Add', [
    overLastAxis(builder, mask ? builder.op('Mul', [entries, mask]) : entries),
    overLastAxis(builder, logNormal(builder, z)),
  ]);
  // (z - mu) / deviation is the noise itself.
  const logDeviation = builder.op('Log', [builder.op('Abs', [deviation])]);
  const proposal = builder.op('Sub', [logNormal(builder, noise), logDeviation]);
  return { joint, logWeights: builder.op('Sub', [joint, overLastAxis(builder, proposal)]) };
}
