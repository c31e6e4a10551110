// Fine-tunes the quantized model and its selector on the images that were made.
import { sum } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import type { Batch } from '../../../../data/types';
import { floatTensor, GraphBuilder } from '../../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../../graph/types';
import {
  average,
  CROSS_ENTROPY_SLACK,
  klDivergence,
  softCrossEntropies,
} from '../../../../train/losses';
import { LossMeter } from '../../../../train/meter';
import { rateAt } from '../../../../train/schedules';
import type { Points } from '../../../charts';
import type { Deliverable, Stage } from '../../../learning';
import { logitsOf } from '../../../training/labels';
import { LEGS } from '../../../training/ledger';
import { trainInLegs, valuesOf } from '../../../training/legs';
import type { Draft } from '../../model/draft';
import type { Assignment, Learned } from '../course';
import { trainedWeights } from '../course';
import { observe, passOver } from '../observing';
import { Walk } from '../reconstruction';
import { mixUp, type Labelled } from './images';
import type { DdpqParameters } from './index';
import { DynamicModel, KEPT } from './model';
import { costLoss, DROPOUT, HIDDEN } from './selector';
import type { Layout } from './wiring';

const [LABELS, TEACHER] = ['ddpq~labels', 'ddpq~teacher'];

export interface Lessons {
  assignment: Assignment;
  draft: Draft;
  layout: Layout;
  made: Labelled;
  batchesIn(set: Labelled): Batch[];
}

function maskOf(count: number, draw: () => number): Feeds {
  return { [KEPT]: floatTensor(new Float32Array(count * HIDDEN).map(draw), [count, HIDDEN]) };
}

async function feedsOf({ assignment, draft, batchesIn }: Lessons, set: Labelled): Promise<Feeds[]> {
  const [logits, batches] = [logitsOf(assignment.graph), batchesIn(set)];
  const answers = await new Walk(draft, 'float', batches).peek([logits]);
  const classes = set.labels.length / sum(batches.map(({ indices }) => indices.length));
  return batches.map(({ indices: { 0: first, length: count }, feeds }, at) => ({
    ...feeds,
    ...maskOf(count, () => 1),
    [LABELS]: floatTensor(set.labels.subarray(first * classes, (first + count) * classes), [
      count,
      classes,
    ]),
    [TEACHER]: answers[at][logits],
  }));
}

async function studentFor({
  assignment,
  draft,
  layout,
  made,
  batchesIn,
}: Lessons): Promise<DynamicModel> {
  const observers = await observe(
    assignment,
    passOver(draft, 'float', batchesIn(made), [...layout.sites.keys()]),
  );
  const ranges = new Map([...observers].map(([value, { range }]) => [value, range]));
  const random = randomFrom(seedFor(assignment.seed, 'selector'));
  return new DynamicModel(assignment, draft, layout, ranges, random);
}

function excessCost(
  builder: GraphBuilder,
  choices: NonNullable<DynamicModel['choices']>,
  { costs, selector }: Layout,
  { cap, cost_weight: weight }: DdpqParameters,
): Value {
  const cost = costLoss(builder, choices, costs, selector.candidates, cap === 'mean');
  // Without its constant 1, which would hide the rest of the curve.
  return builder.op('Mul', [builder.op('Sub', [cost, builder.float(1)]), builder.float(weight)]);
}

/** Puts what it learned into the draft. */
export async function fineTune(
  lessons: Lessons,
  parameters: DdpqParameters,
  { steps, work, stage, meter }: { steps: number; work: number; stage: Stage; meter: LossMeter },
): Promise<Pick<Learned, 'probe' | 'expected'> & { file: Deliverable; losses: Points }> {
  const {
    assignment: { graph, path, seed },
    draft: { context },
    layout,
    made,
  } = lessons;
  const logits = logitsOf(graph);
  const plain = await feedsOf(lessons, made);
  const student = await studentFor(lessons);
  const builder = new GraphBuilder(student.graph);
  const misfits = softCrossEntropies(builder, logits, builder.input(LABELS, 'float32'));
  const run = (weights: Weights, wanted: Value[], batches: Feeds[]): Promise<Feeds[]> =>
    valuesOf({ path, graph: builder.graph }, weights, wanted, batches, context);

  const { weights, losses } = await trainInLegs(
    {
      name: 'leg',
      title: 'Fine-tuning',
      path,
      seed,
      steps,
      work,
      graph: builder.graph,
      weights: student.start,
      trainable: student.trainable,
      optimiser: 'nesterov',
      slack: CROSS_ENTROPY_SLACK + parameters.cost_weight,
      yardstick: 1,
      objective: (into) =>
        into.op('Sum', [
          average(into, misfits),
          klDivergence(into, logits, into.input(TEACHER, 'float32')),
          ...(student.choices ? [excessCost(into, student.choices, layout, parameters)] : []),
        ]),
      async feeds(leg, now, random) {
        if (leg < LEGS / 2) return plain;
        const found = await run(now, [misfits], plain);
        const byImage = found.flatMap((each) => [...(each[misfits].data as Float32Array)]);
        return feedsOf(lessons, mixUp(made, byImage, random));
      },
      draw: (feeds, random) =>
        maskOf(feeds[LABELS].shape[0], () => (random() < DROPOUT ? 0 : 1 / (1 - DROPOUT))),
      rateOf(name, step) {
        const rate = student.selectorWeights.includes(name)
          ? parameters.selector_rate
          : parameters.learning_rate;
        return rateAt({ rate, decay: 'cosine' }, step, steps);
      },
      measure: () => null,
    },
    stage,
    meter,
    context,
  );
  const [{ name: output }] = graph.outputs;
  const [found] = await run(weights, [...student.results, output], plain.slice(0, 1));
  student.putIntoDraft(weights, found);
  return {
    probe: plain[0],
    expected: found[output],
    file: trainedWeights(student.graph, weights),
    losses,
  };
}
