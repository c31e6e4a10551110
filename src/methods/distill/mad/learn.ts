import { readPreprocessor } from '../../../data/images/preprocessor';
import { rateAt } from '../../../train/schedules';
import { parameterError } from '../../parameters';
import type { Planner } from '../../rework';
import type { Aim } from '../dataFree/adversary';
import { courseOf, type Match } from '../dataFree/arena';
import {
  checkReachesPixels,
  noteOnStatistics,
  planPair,
  workOf,
  type Pair,
} from '../dataFree/pair';
import { madGame, STAGE, type Stream } from './game';
import { madDesign } from './generator';
import type { MadParameters } from './index';
import { generatorLoss } from './losses';
import { generatedSupply, noiseSupply } from './streams';

const USUAL_PRETRAINING = 200;
const GENERATOR_DECAY = 5e-4;

function streamsOf({
  variant,
  new_weight: weight,
  average_weight: other,
}: MadParameters): Stream[] {
  if (variant === 'noise') return [{ label: 'Noise', weight }];
  const average = { label: 'Moving average', weight: other };
  return [{ label: 'Generator', weight }, ...(variant === 'mad' && other > 0 ? [average] : [])];
}

/** SGD's falls to a tenth after each third of the steps, as in the paper. Adam's follows a cosine. */
function scheduleOf({ optimiser, learning_rate: rate }: MadParameters): Match['rateAt'] {
  return (step, steps) =>
    optimiser === 'sgd'
      ? rate * 0.1 ** Math.floor((3 * step) / steps)
      : rateAt({ rate, decay: 'cosine' }, step, steps);
}

type Source = Omit<Match, 'round' | 'rounds' | 'losses' | 'rateAt'>;

function fromNoise(pair: Pair, parameters: MadParameters, streams: Stream[]): Source {
  const [work, { batch_size: size }] = [workOf(pair), parameters];
  return {
    work: { generatorStep: 0, studentStep: work.lesson(size) + work.studentPass(size) },
    making: 0,
    notes: [
      'This is the baseline of plain noise: there is no generator, and its settings are not used.',
    ],
    figures: { variant: 'noise' },
    open: (arena) => madGame(arena, noiseSupply(pair, size), streams, parameters),
  };
}

function fromGenerator(pair: Pair, parameters: MadParameters, streams: Stream[]): Source {
  checkReachesPixels(pair);
  const [{ norms }, { batch_size: size }] = [pair, parameters];
  const { conditional: isConditional = norms.length === 0 } = parameters;
  const design = madDesign(pair, parameters, isConditional);
  const aim: Aim = {
    design,
    loss: (builder, scene) => generatorLoss(builder, scene, parameters, { norms, isConditional }),
    batchSize: size,
    rate: parameters.generator_rate,
    weightDecay: GENERATOR_DECAY,
  };
  const [work, images, hasAverage] = [
    workOf(pair, design),
    streams.length * size,
    streams.length > 1,
  ];
  return {
    preparingSteps: parameters.pretraining_steps ?? (isConditional ? USUAL_PRETRAINING : 0),
    work: {
      generatorStep: work.generatorStep(size),
      studentStep: work.lesson(images) + work.studentPass(images),
    },
    making: design.multiplications,
    notes: [
      ...noteOnStatistics(pair, parameters),
      ...(isConditional
        ? ['The generator is conditional: it is asked for every class alike.']
        : []),
      ...(hasAverage ? [] : ['This is the baseline ABM, without the moving average.']),
      ...(readPreprocessor(pair.teacher.settings)
        ? []
        : [
            'The teacher does not say how its images are prepared, so their pixels lie between 0 and 1.',
          ]),
    ],
    figures: {
      variant: hasAverage ? 'mad' : 'abm',
      conditional: isConditional,
      matchedNorms: norms.length,
    },
    open: async (arena) =>
      madGame(
        arena,
        await generatedSupply(arena, aim, parameters, hasAverage),
        streams,
        parameters,
      ),
  };
}

export const plan: Planner<MadParameters> = async (assignment, parameters, context) => {
  if (parameters.momentum >= 1)
    throw parameterError(
      'momentum',
      'At 1 the moving average never moves.',
      'Give less, such as 0.95.',
    );
  const streams = streamsOf(parameters);
  const pair = await planPair(
    assignment,
    parameters,
    streams.length * parameters.batch_size,
    context,
  );
  const match: Match = {
    round: STAGE,
    rounds: parameters.stages,
    losses: streams.map(({ label }) => label),
    rateAt: scheduleOf(parameters),
    ...(parameters.variant === 'noise' ? fromNoise : fromGenerator)(pair, parameters, streams),
  };
  return courseOf(pair, match, parameters, context);
};
