// The work of whoever holds the large model and the public data: steps 1 to 6.
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { Chart } from '../../../protocol/charts';
import { formatList, plural } from '../../../protocol/format';
import type { Cost, Stage } from '../../learning';
import { parameterError } from '../../parameters';
import type { Assignment } from '../../rework';
import { errorChart } from './charts';
import { cosinesOf, scoresOf, type Control, type Scores, type Validation } from './controls';
import { effortOf, scoringCost, tuningCost } from './effort';
import type { Validated } from './file';
import type { GradTransformerParameters } from './index';
import { networkOf } from './network';
import { both, type Pair } from './packing';
import { scaled, scalingOf } from './scaling';
import { shadowsOf, type Shadow } from './shadows';
import type { Side, Workshop } from './side';
import { openTasks, subsetsOf, type Task } from './tasks';
import { trainTransformer } from './training';
import type { Translator } from './translator';

/** Ridge takes the cube of its pairs in time, and the file has to hold them. */
const MOST_KEPT = 1000;
const MOST_SCORED = 8;
/** What a step of the transformer takes for each of its tensors, however small, in multiplications. */
const PER_TENSOR = 1e6;

export interface Curation {
  costs: Cost[];
  bytes: number;
  notes: string[];
  run(workshop: Workshop, stage: Stage): Promise<{ translator: Validated; charts: Chart[] }>;
}

/** On the last snapshot of each validation subset, and on examples that are in no subset. */
async function validate(
  translator: Translator,
  pairs: Shadow[],
  tasks: Task[],
  { context, meter }: Workshop,
): Promise<Validation> {
  meter.begin('Scoring the validation subsets');
  const scored = spread(
    pairs.toSorted((a, b) => a.task - b.task),
    MOST_SCORED,
  );
  const scores: Scores = {};
  for (const { small, large, task } of scored) {
    const own = await scoresOf(
      translator,
      { updates: [small], direct: large },
      tasks[task].held,
      context,
    );
    for (const [name, score] of Object.entries(own) as [Control, number][])
      scores[name] = (scores[name] ?? 0) + score / scored.length;
  }
  return { scores, cosines: await cosinesOf(translator, pairs, context) };
}

function checkSizes({ snapshots, steps, width, heads }: GradTransformerParameters): void {
  if (snapshots > steps)
    throw parameterError(
      'snapshots',
      `A fine-tune has only ${plural(steps, 'step')}.`,
      'Lower it.',
    );
  if (width % heads !== 0)
    throw parameterError('heads', `It does not divide the width of ${width}.`, 'Change either.');
}

export async function planCuration(
  assignment: Assignment,
  sides: Pair<Side>,
  path: string,
  parameters: GradTransformerParameters,
  context: Workshop['context'],
): Promise<Curation> {
  checkSizes(parameters);
  const [{ seed }, { snapshots, epochs }] = [assignment, parameters];
  const tasks = await openTasks(path, parameters.subset_size, sides.small.trainee, assignment);
  const subsets = subsetsOf(tasks, parameters, seed);
  const effort = await effortOf(sides, tasks[0].training, parameters, context);
  const packings = both((size) => sides[size].packing);
  const graph = networkOf(packings, parameters);
  const size = sum([...graph.weights.values()].map(elementCount));
  const pairs = snapshots * subsets.filter(({ validates }) => !validates).length;
  const batches = Math.ceil(pairs / parameters.translator_batch);
  const { length: blocks } = packings.large.blocks;
  const perEpoch =
    blocks * size * (3 * pairs + blocks * (subsets.length - pairs / snapshots)) +
    (batches + blocks / 4) * graph.weights.size * PER_TENSOR;
  return {
    costs: [
      tuningCost(effort.small, subsets.length),
      tuningCost(effort.large, subsets.length),
      { multiplications: epochs * perEpoch, updates: epochs * batches * size },
      scoringCost(effort, MOST_SCORED * tasks[0].held.indices.length),
    ],
    bytes:
      4 *
      (7 * size + 3 * snapshots * subsets.length * (packings.small.length + packings.large.length)),
    notes: [
      `The public data has ${plural(tasks.length, 'task')}: ${formatList(tasks.map(({ name }) => name))}.`,
      ...(pairs > MOST_KEPT
        ? [`Ridge is fitted to ${MOST_KEPT} of the ${pairs} training pairs.`]
        : []),
    ],
    async run(workshop, stage) {
      const work = both((x) => effort[x].perStep);
      const runs = await shadowsOf(sides, subsets, { snapshots, work }, workshop, stage);
      const training = runs.filter((_, at) => !subsets[at].validates).flat();
      const held = runs.flatMap((run, at) => (subsets[at].validates ? run.slice(-1) : []));
      const scalings = both((x) =>
        scalingOf(
          training.map((pair) => pair[x]),
          packings[x].blocks,
          sides[x].trainee.path,
        ),
      );
      const [scaledTraining, validation] = [training, held].map((some) =>
        some.map((pair) => both((x) => scaled(pair[x], packings[x].blocks, scalings[x]))),
      );
      const { weights, errors } = await trainTransformer(
        {
          path,
          graph,
          packing: packings.large,
          training: scaledTraining,
          validation,
          parameters,
          seed,
          work: perEpoch,
        },
        stage,
        workshop.meter,
        workshop.context,
      );
      const translator = {
        settings: parameters,
        sides,
        scalings,
        weights,
        shadows: spread(
          training.toSorted((a, b) => a.task - b.task),
          MOST_KEPT,
        ),
        tasks: tasks.map(({ name }) => name),
      };
      return {
        translator: {
          ...translator,
          validation: await validate(translator, held, tasks, workshop),
        },
        charts: [errorChart(errors)],
      };
    },
  };
}
