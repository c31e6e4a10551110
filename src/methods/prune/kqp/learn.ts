import type { Context } from '../../../compute/context';
import { largestMagnitude } from '../../../compute/numbers';
import type { Weights } from '../../../graph/types';
import { formatList, formatPercent } from '../../../protocol/format';
import { DivergedError } from '../../../train/descent';
import type { Stage } from '../../learning';
import type { Planner } from '../../rework';
import { valuesIn } from '../../training/trainee';
import { trainingCharts } from '../dcil/charts';
import { singleWeights, sparsityIn } from '../dcil/choosers';
import { planLoop, warningsOn } from '../dcil/course';
import { trainPaths, type Loop, type Trained } from '../dcil/loop';
import { USUAL } from '../dcil/parameters';
import { targetsOf } from '../targets';
import { histograms, sparsityByBits } from './charts';
import { roundingOf, towardGrid, withRounded } from './grid';
import type { KqpParameters } from './index';

const STRENGTHS = [4, 2, 1];
/** From here on the paper's own figures favour plain DCIL. */
const FINE_BITS = 6;

interface Trial {
  strength: number;
  trained: Trained;
  /** On the grid. */
  weights: Weights;
  /** Both are accuracies on the held-out examples. */
  unrounded: number;
  rounded: number;
}

async function trialAt(
  strength: number,
  loop: Loop,
  { bits, statistics }: KqpParameters,
  stage: Stage,
  context: Context,
): Promise<Trial> {
  const { examiner, chooser } = loop;
  const attempt = {
    name: `strength-${strength}`,
    title: `Pruning at strength ${strength}`,
    rescale:
      strength > 0
        ? towardGrid(examiner.original.weights, chooser.masked, bits, strength)
        : undefined,
  };
  const trained = await trainPaths(loop, attempt, stage, context);
  const onGrid = withRounded(trained.weights, chooser.masked, bits);
  const weights = statistics === 'rounded' ? await examiner.completed(onGrid) : onGrid;
  return {
    strength,
    trained,
    weights,
    unrounded: await examiner.accuracy(trained.weights),
    rounded: await examiner.accuracy(weights),
  };
}

/** The first strength that keeps `least` before rounding, or else the one that is best after it. */
export async function firstThatHolds<Found extends Pick<Trial, 'unrounded' | 'rounded'>>(
  strengths: number[],
  least: number,
  tryAt: (strength: number) => Promise<Found>,
): Promise<{ chosen: Found; notes: string[] }> {
  const notes: string[] = [];
  let best: Found | undefined;
  let failure: unknown;
  for (const strength of strengths) {
    try {
      const trial = await tryAt(strength);
      if (trial.unrounded >= least) return { chosen: trial, notes };
      notes.push(`Strength ${strength} left ${formatPercent(trial.unrounded)} before rounding.`);
      if (!best || trial.rounded > best.rounded) best = trial;
    } catch (error) {
      if (!(error instanceof DivergedError)) throw error;
      notes.push(`Training diverged at strength ${strength}.`);
      failure = error;
    }
  }
  if (!best) throw failure;
  return { chosen: best, notes };
}

function cautionOn({ bits, strength }: KqpParameters): string | undefined {
  const cautions = [
    strength === undefined &&
      'If training fails, it starts again at a lower strength, twice at most.',
    bits >= FINE_BITS &&
      strength !== 0 &&
      `At ${bits} bits the paper does better with DCIL and then rounding, which is strength=0.`,
  ];
  return cautions.filter(Boolean).join(' ') || undefined;
}

export const plan: Planner<KqpParameters> = async (assignment, parameters, context) => {
  const { bits, tolerance } = parameters;
  const targets = targetsOf(assignment, parameters, USUAL.weights);
  const chooser = singleWeights(targets);
  const planned = await planLoop(assignment, parameters, chooser, true, context);
  return {
    ...planned.course,
    onnx: 'preferred',
    caution: cautionOn(parameters),
    async run(stage) {
      const loop = await planned.open();
      const original = await loop.examiner.accuracy();
      const { chosen, notes } = await firstThatHolds(
        parameters.strength === undefined ? STRENGTHS : [parameters.strength],
        original - tolerance / 100,
        (each) => trialAt(each, loop, parameters, stage, context),
      );
      const { strength, trained, weights, unrounded, rounded } = chosen;
      const masked = sparsityIn(trained.choice);
      const zeros = sparsityIn(new Map(chooser.masked.map((x) => [x, valuesIn(weights, x)])));
      const empty = chooser.masked.filter((x) => largestMagnitude(valuesIn(weights, x)) === 0);
      const how = strength > 0 ? `At strength ${strength}` : 'Without scaling, as the baseline';
      return {
        weights,
        rounding: roundingOf(
          chooser.masked.filter((name) => !empty.includes(name)),
          bits,
        ),
        charts: [
          ...histograms(chooser.layers, trained, bits),
          await sparsityByBits(loop, targets, trained, parameters),
          ...(await trainingCharts(loop, trained)),
        ],
        notes: [
          planned.note,
          ...notes,
          `${how}, rounding to ${bits} bits took held-out accuracy from ${formatPercent(unrounded)} to ${formatPercent(rounded)}.`,
          `In the pruned layers ${formatPercent(masked)} of the weights were masked, and ${formatPercent(zeros)} are zero after rounding.`,
        ],
        warnings: [
          ...warningsOn(original, rounded),
          ...(empty.length > 0
            ? [`Only zeros are left, and so no grid, in ${formatList(empty, 3)}.`]
            : []),
        ],
        figures: { strength, masked, zeros, heldOut: { original, unrounded, rounded } },
      };
    },
  };
};
