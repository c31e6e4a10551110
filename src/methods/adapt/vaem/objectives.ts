// What each update of a step lowers, and which weights it moves.
import { halvesOf } from '../../../evaluate/vae/anatomy';
import { densitiesOf, type Densities } from '../../../evaluate/vae/densities';
import { groundOf, type Vae } from '../../../evaluate/vae/halves';
import { parametersOf } from '../../../graph/autodiff';
import { stopGradient } from '../../../graph/autodiff/custom';
import type { GraphBuilder } from '../../../graph/builder';
import type { Value } from '../../../graph/types';
import type { Differentiation } from '../../../train/slopes';
import type { VaemParameters } from './index';

/** The scalar input that says how much of Q the weighted draws make up. */
export const ALPHA = 'vaem~alpha';

/** Alpha rises by a hundredth at a time. */
const INCREMENTS = 100;

export function alphaAt(
  step: number,
  { steps, annealing }: Pick<VaemParameters, 'steps' | 'annealing'>,
): number {
  const rising = annealing * steps;
  return step >= rising ? 1 : Math.floor((INCREMENTS * step) / rising) / INCREMENTS;
}

/** The E-step: alpha * softmax(log w) for the first `weighted` draws, and 1 - alpha shared among the rest. */
export function coefficientsOf(
  builder: GraphBuilder,
  logWeights: Value,
  { draws: weighted, plain_draws: plain }: Pick<VaemParameters, 'draws' | 'plain_draws'>,
): Value {
  const alpha = builder.input(ALPHA, 'float32', []);
  const [first, rest] = builder.opWithOutputs(
    'Split',
    [stopGradient(builder, logWeights), builder.ints([weighted, plain])],
    2,
    { axis: 1 },
  );
  const share = builder.op('Div', [
    builder.op('Sub', [builder.float(1), alpha]),
    builder.float(plain),
  ]);
  return builder.op(
    'Concat',
    [
      builder.op('Mul', [builder.op('Softmax', [first], { axis: 1 }), alpha]),
      builder.op('Expand', [share, builder.op('Shape', [rest])]),
    ],
    { axis: 1 },
  );
}

/** One Adam update. */
export interface Phase extends Differentiation {
  label: string;
  /** For each example. */
  draws: number;
}

type Settings = Pick<VaemParameters, 'objective' | 'draws' | 'plain_draws'>;
/** What is to be raised, for each example or for each draw. */
type Gain = (builder: GraphBuilder, densities: Densities) => Value;

function expectedJoint(settings: Settings): Gain {
  return (builder, { joint, logWeights }) =>
    builder.op('ReduceSum', [
      builder.op('Mul', [coefficientsOf(builder, logWeights, settings), joint]),
      builder.ints([1]),
    ]);
}

const elbo: Gain = (_, { logWeights }) => logWeights;

function importanceWeightedBound(draws: number): Gain {
  return (builder, { logWeights }) =>
    builder.op('Sub', [
      builder.op('ReduceLogSumExp', [logWeights, builder.ints([1])]),
      builder.float(Math.log(draws)),
    ]);
}

/** In the order of a step. The M-step holds z constant by moving none of the weights that make it. */
export function phasesOf(vae: Vae, settings: Settings, hasGaps: boolean): Phase[] {
  const { objective, draws, plain_draws: plain } = settings;
  const trainable = parametersOf(vae.graph);
  const phase = (label: string, gain: Gain, count: number, moved: Value[]): Phase => ({
    label,
    draws: count,
    path: vae.path,
    graph: groundOf(vae),
    sources: moved.filter((name) => trainable.includes(name)),
    objective(builder) {
      const gains = gain(builder, densitiesOf(builder, vae, hasGaps));
      return builder.op('Neg', [builder.op('ReduceMean', [gains], { keepdims: 0 })]);
    },
  });
  const { encoder, decoder } = halvesOf(vae);
  const both = [...new Set([...encoder, ...decoder])];
  if (objective === 'vae') return [phase('−ELBO', elbo, draws, both)];
  if (objective === 'iwae')
    return [phase('−IWAE bound', importanceWeightedBound(draws), draws, both)];
  return [
    phase('M-step: −Q', expectedJoint(settings), draws + plain, decoder),
    phase('P-step: −ELBO', elbo, plain, encoder),
  ];
}
