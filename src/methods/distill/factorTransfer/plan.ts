// Checks the pair and its taps, counts the work, and runs the trainings in their order.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import type { Batch } from '../../../data/types';
import { formatShape, plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { parameterError } from '../../parameters';
import type { Planner, Reworked } from '../../rework';
import { accuracyOn, fineTuningCharts, labelledBy, type Loaded } from '../../training/fineTuning';
import { valuesOf } from '../../training/legs';
import { PER_STEP } from '../../training/profile';
import { examplesOf, weightsOf, withHeldOut } from '../../training/trainee';
import { planStudent, type Student, type StudentPlan } from '../student';
import { designOf, kernelWeights, type Adapter, type Design } from './adapters';
import { factorCharts, lossCharts } from './charts';
import type { FactorParameters } from './index';
import { trainParaphraser, trainStudent, unitFactors, warmTranslator, type Lesson } from './learn';
import { feedsWithMask, TARGET, usualBeta } from './losses';
import { tapOf, type Tap } from './taps';

function workOf(design: Design, { multiplications }: StudentPlan, batch: number): Lesson['work'] {
  const training = (adapter: Adapter): number =>
    3 * elementCount(design.size) * kernelWeights(adapter);
  const step = (each: number): number => batch * each + PER_STEP;
  return {
    paraphraser: step(multiplications.teacher + 2 * training(design.encoder)),
    translator: step(multiplications.student + training(design.translator)),
    student: step(3 * multiplications.student + training(design.translator)),
  };
}

/** An adapter that is left out takes no steps. */
function stepsOf(parameters: FactorParameters): Lesson['work'] {
  return {
    paraphraser: parameters.adapters === 'translator' ? 0 : parameters.paraphraser_steps,
    translator: parameters.adapters === 'paraphraser' ? 0 : parameters.translator_steps,
    student: parameters.steps,
  };
}

function overSteps(steps: Lesson['work'], each: Lesson['work']): number {
  return sum((['paraphraser', 'translator', 'student'] as const).map((x) => steps[x] * each[x]));
}

/** A copy has its teacher's values, with fewer channels. */
async function asNarrowed(tap: Tap, student: Loaded, batch: Batch, context: Context): Promise<Tap> {
  const [found] = await valuesOf(student, student.weights, [tap.value], [batch.feeds], context);
  return { ...tap, channels: found[tap.value].shape[tap.layout === 'tokens' ? 2 : 1] };
}

/** The numbers in a factor. Texts count with their mean length. */
function factorLength({ width, size, taps }: Design, batches: Batch[]): number {
  const lengths = taps.teacher.isPadded ? batches.flatMap(({ lengths = [] }) => lengths) : [];
  return width * (lengths.length > 0 ? sum(lengths) / lengths.length : elementCount(size));
}

function notesOn({ taps: { teacher, student }, size }: Design, isLabelled: boolean): string[] {
  const isPooled = [teacher, student].some((tap) => tap.size.join() !== size.join());
  return [
    `The teacher is read after ${teacher.after}, and the student after ${student.after}.`,
    isPooled && `Their maps differ in size, so they are average-pooled to ${formatShape(size)}.`,
    teacher.layout !== 'map' &&
      'The thesis compares maps of images. Comparing tokens or a series, through 1 × 1 adapters, is our extension.',
    !isLabelled &&
      "The data has no labels, so the teacher's answers stand in for them. That is our extension.",
  ].filter((note) => note !== false);
}

async function transfer(
  teacher: Loaded,
  student: Student,
  batches: Record<'training' | 'held', Batch[]>,
  lesson: Lesson,
): Promise<Reworked> {
  const { design, parameters, context } = lesson;
  const { taps, width } = design;
  const beta = parameters.beta ?? usualBeta(factorLength(design, batches.training));
  const inputs = batches.training.map((batch) => feedsWithMask(batch, taps.teacher));

  const paraphrased = await trainParaphraser(teacher, inputs, lesson);
  const targets = await unitFactors(paraphrased, 'teacher', inputs, lesson);
  const feeds = inputs.map((each, at) => ({ ...each, [TARGET]: targets[at] }));
  const warmed = await warmTranslator(student, feeds, lesson);
  const start = { ...student, weights: warmed.weights };
  const tuned = await trainStudent(start, { ...batches, feeds, beta }, lesson);

  const [before] = await unitFactors(warmed, 'student', [feeds[0]], lesson);
  const [after] = await unitFactors(
    { ...warmed, weights: tuned.weights },
    'student',
    [feeds[0]],
    lesson,
  );
  const [classes, factors] = tuned.traces;
  const level = await accuracyOn(teacher, batches.held, context);
  return {
    weights: new Map([...tuned.weights].filter(([name]) => student.weights.has(name))),
    narrowing: student.narrowing,
    charts: [
      fineTuningCharts(tuned, 'The student', ['The teacher', level])[0],
      ...lossCharts({
        classes,
        transfer: factors,
        paraphraser: paraphrased.losses,
        translator: warmed.losses,
      }),
      ...factorCharts(
        { 'The teacher': targets[0], 'The student, before': before, 'The student, after': after },
        design,
      ),
    ],
    figures: {
      k: width / taps.teacher.channels,
      beta,
      teacherTap: taps.teacher.value,
      studentTap: taps.student.value,
      factorChannels: width,
      kernel: design.encoder.kernel,
    },
  };
}

export const plan: Planner<FactorParameters> = async (assignment, parameters, context) => {
  const { graph, seed } = assignment;
  if (parameters.k !== undefined && parameters.adapters !== 'both')
    throw parameterError(
      'k',
      "With one adapter, a factor has the other side's channels.",
      'Leave it out, or set adapters=both.',
    );
  const examples = examplesOf(assignment, 5);
  const planned = await planStudent(assignment, parameters, context);
  const theirs = await tapOf(assignment, 'teacher_tap', parameters.teacher_tap, context);
  const ours =
    assignment.student || parameters.student_tap !== undefined
      ? await tapOf(planned.origin, 'student_tap', parameters.student_tap, context)
      : theirs;
  // Until a copy is made, its tap counts with the teacher's channels.
  const expected = designOf({ teacher: theirs, student: ours }, parameters);
  const count = Math.min(parameters.samples, examples.indices.length);
  const work = workOf(expected, planned, Math.min(parameters.batch_size, count));
  const steps = stepsOf(parameters);
  const [encoder, translator] = [expected.encoder, expected.translator].map(kernelWeights);
  const moved = { paraphraser: 2 * encoder, translator, student: translator + planned.weightCount };
  const places = elementCount(expected.size);
  const kept = planned.profile.sizeOf(graph.inputs[0].name) + expected.width * places;
  return {
    ...planned.course,
    notes: [...notesOn(expected, examples.data.labelled), ...(planned.course.notes ?? [])],
    cost: {
      multiplications:
        overSteps(steps, work) + count * (planned.multiplications.teacher + encoder * places),
      updates: overSteps(steps, moved),
    },
    // An adapter's weights come with their gradients, Adam's two moments and the runtime's copy.
    bytes: 4 * (count * kept + 5 * (moved.paraphraser + translator)),
    async run(stage) {
      const meter = new LossMeter(overSteps(steps, work), context.onProgress);
      const teacher = { path: assignment.path, graph, weights: weightsOf(assignment) };
      const student = planned.open();
      const given = await withHeldOut(examples, parameters, seed);
      const training = await labelledBy(teacher, given.training, context);
      const held = await labelledBy(teacher, given.held, context);
      const taps = { teacher: theirs, student: await asNarrowed(ours, student, held[0], context) };
      const design = designOf(taps, parameters);
      const lesson = { design, parameters, seed, work, stage, meter, context };
      const reworked = await transfer(teacher, student, { training, held }, lesson);
      return {
        ...reworked,
        notes: [
          ...student.notes,
          `Trained for ${plural(parameters.steps, 'step')} on four fifths of ${plural(count, 'example')}. The adapters are not part of the result.`,
        ],
        figures: { examples: count, ...reworked.figures },
      };
    },
  };
};
