// The three trainings: the paraphraser, the translator alone, and then the student with it.
import type { Context } from '../../../compute/context';
import type { Batch } from '../../../data/types';
import { differentiable } from '../../../graph/autodiff';
import { GraphBuilder } from '../../../graph/builder';
import type { Feeds, HostTensor, Value } from '../../../graph/types';
import type { LossMeter } from '../../../train/meter';
import type { Points } from '../../charts';
import type { Stage } from '../../learning';
import {
  fineTune,
  paced,
  trainingGraph,
  type FineTuned,
  type Loaded,
} from '../../training/fineTuning';
import { byLabels } from '../../training/labels';
import { trainInLegs, valuesOf, type Journey } from '../../training/legs';
import type { Student } from '../student';
import { weightNames, withAdapters, type Design } from './adapters';
import type { FactorParameters } from './index';
import { factorOf, REAL, reconstructionLoss, TARGET, transferLoss, unitFactor } from './losses';

const [TRANSFER, CLASSES] = ['factor~transfer', 'factor~classes'];

export interface Lesson {
  design: Design;
  parameters: FactorParameters;
  seed: number;
  /** Of one step of each training. */
  work: Record<'paraphraser' | 'translator' | 'student', number>;
  stage: Stage;
  meter: LossMeter;
  context: Context;
}

export interface Adapted extends Loaded {
  losses: Points;
}

function withInputs(loaded: Loaded, ...names: Value[]): Loaded {
  const builder = new GraphBuilder(differentiable(loaded.graph, loaded.path));
  for (const name of names) builder.input(name, 'float32');
  return { ...loaded, graph: builder.graph };
}

/** The model stays as it is. */
async function trainAdapter(
  loaded: Loaded,
  part: Pick<Journey<null>, 'title' | 'steps' | 'trainable' | 'objective' | 'feeds'> & {
    name: keyof Lesson['work'];
  },
  { parameters, seed, work, stage, meter, context }: Lesson,
): Promise<Adapted> {
  if (part.steps === 0 || part.trainable.length === 0) return { ...loaded, losses: [] };
  const { optimiser, adapter_rate: rate } = parameters;
  const pace = paced({ steps: part.steps, rate, optimiser });
  const { weights, losses } = await trainInLegs(
    { ...loaded, ...part, ...pace, seed, work: work[part.name], legs: 2, measure: () => null },
    stage,
    meter,
    context,
  );
  return { ...loaded, weights, losses };
}

/** The teacher with a paraphraser that rebuilds its features. No labels are used. */
export function trainParaphraser(
  teacher: Loaded,
  feeds: Feeds[],
  lesson: Lesson,
): Promise<Adapted> {
  const { design, parameters, seed } = lesson;
  const adapters = [design.encoder, design.decoder];
  return trainAdapter(
    withInputs(withAdapters(teacher, adapters, seed), REAL),
    {
      name: 'paraphraser',
      title: 'Training the paraphraser',
      steps: parameters.paraphraser_steps,
      trainable: weightNames(...adapters),
      objective: (builder) => reconstructionLoss(builder, design, parameters.reconstruction),
      feeds: () => feeds,
    },
    lesson,
  );
}

/** For each batch, of a model that has its adapter. */
export async function unitFactors(
  { path, graph, weights }: Loaded,
  side: keyof Design['taps'],
  feeds: Feeds[],
  { design, context }: Lesson,
): Promise<HostTensor[]> {
  const builder = new GraphBuilder(graph);
  const unit = unitFactor(builder, factorOf(builder, design, side));
  const found = await valuesOf({ path, graph: builder.graph }, weights, [unit], feeds, context);
  return found.map((each) => each[unit]);
}

/** A fresh translator would send noise into a trained student, so it first learns alone. */
export function warmTranslator(student: Loaded, feeds: Feeds[], lesson: Lesson): Promise<Adapted> {
  const { design, parameters, seed } = lesson;
  const adapted = withInputs(withAdapters(student, [design.translator], seed), REAL, TARGET);
  return trainAdapter(
    // It has to see the features that it will see once the student trains.
    { ...adapted, graph: trainingGraph(adapted, parameters.batch_size) },
    {
      name: 'translator',
      title: 'Training the translator',
      steps: parameters.translator_steps,
      trainable: weightNames(design.translator),
      objective: (builder) => transferLoss(builder, factorOf(builder, design, 'student')),
      feeds: () => feeds,
    },
    lesson,
  );
}

/** L_cls + beta * L_FT, whose two terms are traced. The result has the translator's weights too. */
export function trainStudent(
  student: Student,
  {
    training,
    held,
    feeds,
    beta,
  }: Record<'training' | 'held', Batch[]> & { feeds: Feeds[]; beta: number },
  { design, parameters, seed, work, stage, meter, context }: Lesson,
): Promise<FineTuned> {
  const { steps, optimiser, batch_size: batchSize, learning_rate: rate } = parameters;
  const labels = byLabels(student, training);
  return fineTune(
    {
      ...student,
      ...labels,
      graph: withAdapters(student, [design.translator], seed).graph,
      feeds: feeds.map((each, at) => ({ ...each, ...labels.feeds[at] })),
      objective(builder) {
        for (const name of [REAL, TARGET]) builder.input(name, 'float32');
        builder.output(TRANSFER, transferLoss(builder, factorOf(builder, design, 'student')));
        builder.output(CLASSES, labels.objective(builder));
        return builder.op('Add', [CLASSES, builder.op('Mul', [TRANSFER, builder.float(beta)])]);
      },
      traced: [CLASSES, TRANSFER],
      ...{ held, seed, steps, batchSize, rate, optimiser, work: work.student },
    },
    stage,
    meter,
    context,
  );
}
