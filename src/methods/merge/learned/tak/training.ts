// Fine-tunes the base for each task under the penalty, in the ordinary or the linearised regime.
import type { Contents, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import { addScaled } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { seedFor } from '../../../../compute/random';
import type { GraphBuilder } from '../../../../graph/builder';
import { linearised, nudged, TANGENT } from '../../../../graph/copies';
import { segmentsOf } from '../../../../graph/cutting';
import { Session } from '../../../../graph/session';
import type { Feeds, Graph, Value, Weights } from '../../../../graph/types';
import type { CurveChart } from '../../../../protocol/charts';
import { adam } from '../../../../train/adam';
import { descend, type Pace } from '../../../../train/descent';
import { CROSS_ENTROPY_SLACK } from '../../../../train/losses';
import { LossMeter } from '../../../../train/meter';
import { gradientGraph, weightFeeds, withSlopes, type Slope } from '../../../../train/slopes';
import { inGroup } from '../../../charts';
import { checkLabelled, labelledFeeds, taskLoss, withHeldOut } from '../examples';
import {
  accumulate,
  baseUnder,
  changeOf,
  entriesOf,
  weightsBy,
  type Learned,
  type Studio,
  type Teacher,
} from '../lesson';
import { fileFor } from '../reuse';
import { addedToBase, Scorer, sweepChart } from '../scoring';
import { driftOf, type Factors } from './curvature';
import { matrixAt, namesIn, weightsAt, type Site } from './sites';
import { penaltyCost, planSurvey, type Curvatures, type SurveyParameters } from './survey';

export interface TakParameters extends SurveyParameters {
  regime: 'ordinary' | 'linearised';
  beta: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
  weight_decay: number;
}

const SCALES = [0.25, 0.5, 0.75, 1, 1.5];
const LEAST_EXAMPLES = 20;

export interface PenalisedTraining extends Pace {
  graph: Graph;
  /** Every weight, as training starts. */
  origin: Weights;
  /** The task's loss, from the model's output. */
  lossOf(builder: GraphBuilder, output: Value): Value;
  batches: Iterator<Feeds, never>;
  /** The sites that are trained, with the other tasks' factors. */
  penalised: [Site, Factors][];
  beta: number;
  isLinearised: boolean;
  onStep(loss: number, penalty: number): void;
}

type SlopeAt = (feeds: Feeds, changes: Weights) => Promise<Slope>;

/** In the linearised regime the prediction is f + J * change, and its gradient goes through the origin. */
async function withTaskSlopes<T>(
  { path, graph, origin, lossOf, isLinearised }: PenalisedTraining,
  sources: Value[],
  context: Context,
  work: (slopeAt: SlopeAt) => Promise<T>,
): Promise<T> {
  const [{ name: output }] = graph.outputs;
  if (!isLinearised) {
    const objective = (builder: GraphBuilder): Value => lossOf(builder, output);
    const frozen = new Map([...origin].filter(([name]) => !sources.includes(name)));
    return withSlopes({ path, graph, objective, sources }, frozen, context, (slopes) =>
      work((feeds, changes) => {
        const moved: Weights = new Map();
        for (const name of sources)
          moved.set(name, origin.get(name)?.slice() ?? new Float32Array());
        accumulate(moved, changes);
        return slopes.at(feeds, moved);
      }),
    );
  }
  const objective = (builder: GraphBuilder): Value =>
    lossOf(builder, builder.op('Add', [output, builder.input(TANGENT, 'float32')]));
  const difference = linearised(graph, sources, TANGENT);
  const tangent = await Session.ofGraph(difference, origin, context.pool.size);
  return tangent.use(() =>
    withSlopes({ path, graph, objective, sources }, origin, context, (slopes) =>
      work(async (feeds, changes) => {
        const found = await tangent.run({
          ...feeds,
          ...weightFeeds(difference, nudged(origin, changes)),
        });
        return slopes.at({ ...feeds, ...found });
      }),
    ),
  );
}

/** Minimises the task's loss plus beta times the drift on the other tasks, from no change at all. */
export async function trainPenalised(
  training: PenalisedTraining,
  context: Context,
): Promise<Weights> {
  const { origin, penalised, beta, batches } = training;
  const names = penalised.flatMap(([site]) => namesIn(site));
  const blank = (name: Value): Float32Array => new Float32Array(origin.get(name)?.length ?? 0);
  const changes = weightsBy(names, blank);

  async function slope(slopeAt: SlopeAt): Promise<{ loss: number; gradients: Float32Array[] }> {
    const { loss, gradients } = await slopeAt(batches.next().value, changes);
    let penalty = 0;
    for (const [site, factors] of beta > 0 ? penalised : []) {
      const change = matrixAt(site, (name) => changes.get(name) ?? blank(name));
      const { drift, halfGradient } = await driftOf(context, factors, change);
      penalty += beta * drift;
      for (const [name, data] of weightsAt(site, halfGradient))
        addScaled({ data: gradients.get(name) ?? blank(name) }, { data }, 2 * beta);
    }
    training.onStep(loss, penalty);
    return { loss: loss + penalty, gradients: names.map((x) => gradients.get(x) ?? blank(x)) };
  }

  await withTaskSlopes(training, names, context, (slopeAt) =>
    descend(
      { ...training, parameters: [...changes.values()], slope: () => slope(slopeAt) },
      context,
    ),
  );
  return changes;
}

export const teach: Teacher<TakParameters> = async (lesson, parameters, probing) => {
  const { experts, seed } = lesson;
  const { steps, beta, batch_size: batchSize } = parameters;
  const isLinearised = parameters.regime === 'linearised';
  const survey = await planSurvey(lesson, parameters, probing);
  const inAttention = segmentsOf(experts[0].graph).flatMap((x) => (x.attends ? x.weights : []));
  const projections = survey.sites.filter(
    ({ name, layers }) => layers && inAttention.includes(name),
  );
  const sites = isLinearised || projections.length === 0 ? survey.sites : projections;
  const names = sites.flatMap(namesIn);
  const examples = experts.slice(0, steps > 0 ? undefined : 0).map((expert) => {
    const found = withHeldOut(expert, Infinity, LEAST_EXAMPLES);
    checkLabelled(expert, found.learning);
    const objective = (builder: GraphBuilder): Value =>
      taskLoss(builder, expert.graph.outputs[0].name);
    gradientGraph({ ...expert, objective, sources: names });
    return found;
  });
  const scales = parameters.lambda === undefined ? SCALES : [parameters.lambda];

  async function fineTune(
    { context }: Studio,
    curvatures: Curvatures,
    task: number,
    meter: LossMeter,
  ): Promise<Contents<{ losses: CurveChart }>> {
    const expert = experts[task];
    meter.begin(`Training for ${expert.name}`, ['task', 'task and penalty']);
    const changes = await trainPenalised(
      {
        path: expert.path,
        graph: expert.graph,
        origin: weightsBy(expert.graph.weights.keys(), baseUnder(lesson, expert)),
        lossOf: taskLoss,
        batches: await labelledFeeds(examples[task].learning, batchSize, seedFor(seed, task)),
        penalised: sites.map((site) => [site, curvatures.besides(task, site)]),
        beta,
        isLinearised,
        steps,
        slack: CROSS_ENTROPY_SLACK,
        optimiser: adam({ weightDecay: parameters.weight_decay }),
        schedule: { rate: parameters.learning_rate, decay: 'cosine' },
        onStep: (loss, penalty) => meter.record([loss, loss + penalty]),
      },
      context,
    );
    return { facts: { losses: meter.curve() }, entries: entriesOf(lesson, changes) };
  }

  async function run(studio: Studio): Promise<Learned> {
    const curvatures = await survey.measure(studio);
    const before = await curvatures.drifts(experts.map((x) => (name) => changeOf(lesson, x, name)));
    const common = { files: curvatures.files(), chosen: { output: survey.output } };
    if (steps === 0) {
      const { drift, charts } = curvatures.report([['experts', before]]);
      const notes = ['With steps=0 nothing is trained, so the model in the folder is the base.'];
      return { ...common, weights: [], figures: { drift }, charts, notes };
    }

    const meter = new LossMeter(experts.length * steps, studio.context.onProgress);
    const parts: Part<{ losses: CurveChart }>[] = [];
    const total: Weights = new Map();
    for (const task of experts.keys()) {
      const work = (): ReturnType<typeof fineTune> => fineTune(studio, curvatures, task, meter);
      const part = await studio.stage(`change ${task}`, work, () => meter.skip(steps));
      accumulate(
        total,
        weightsBy(names, (name) => part.floats(name)),
      );
      parts.push(part);
    }
    const scorer = new Scorer(
      studio,
      examples.map(({ heldOut }) => heldOut),
      scales.length,
    );
    const sweep = await scorer.sweep(total, scales, isLinearised);
    const after = await curvatures.drifts(
      parts.map(
        (part) => (name) =>
          part.tensors.has(name) ? part.floats(name) : lesson.readBase(name).fill(0),
      ),
    );
    const { drift, charts } = curvatures.report([
      ['experts', before],
      ['trained', after],
    ]);
    const changes = parts.map((part, at) => ({
      file: fileFor(experts[at], 'change'),
      kind: 'change',
      contents: { facts: { regime: parameters.regime, beta }, entries: part.entries() },
    }));
    return {
      weights: [await addedToBase(studio, total, sweep.scale)],
      files: [...common.files, ...changes],
      chosen: { ...common.chosen, lambda: sweep.scale },
      figures: { drift },
      charts: [
        ...charts,
        sweepChart([[`beta ${beta}`, sweep]]),
        ...parts.map(({ facts }, at) => inGroup(facts.losses, 'Loss', experts[at].name)),
      ],
      notes: [
        'The changes were trained anew from the base. Of the experts, only their own heads are in the result.',
      ],
      warnings: isLinearised
        ? [
            'This result is right only in linearised form, as its accuracy is measured. Loaded as an ordinary model, it computes something else.',
          ]
        : [],
    };
  }

  const scoring = scales.length * sum(examples.map(({ heldOut }) => heldOut.indices.length));
  const passes = (isLinearised ? 5 : 2.5) * (examples.length * steps * batchSize + scoring);
  const cost = {
    multiplications:
      survey.multiplications +
      passes * survey.forward +
      examples.length * steps * penaltyCost(sites),
    updates: 3 * examples.length * steps * sum(sites.map(({ rows, columns }) => rows * columns)),
  };
  return { cost, run };
};
