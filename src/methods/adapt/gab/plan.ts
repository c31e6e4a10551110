// Checks the model and the data, counts the work, and runs the probe or the training.
import type { Context } from '../../../compute/context';
import { mixed, type Examples } from '../../../data/batches';
import { fixedSize } from '../../../data/tensors';
import { spread } from '../../../evaluate/samples';
import type { Weights } from '../../../graph/types';
import type { Chart } from '../../../protocol/charts';
import { InputError } from '../../../protocol/errors';
import { formatNumber, formatPercent, formatShape, plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { parameterError } from '../../parameters';
import type { Assignment, Course, Planner } from '../../rework';
import { masksOfZeros } from '../../training/fineTuning';
import { takesImages } from '../../training/images';
import { checkHasClasses, logitsOf } from '../../training/labels';
import { PER_STEP, Profile, weightCount } from '../../training/profile';
import { checkTrainable, examplesOf, weightsOf, type Trainee } from '../../training/trainee';
import { boundaryOf, type Nudge } from './boundary';
import { confidenceChart, pairsChart } from './charts';
import type { GabParameters } from './index';
import { learn } from './learn';
import { planeChart } from './plane';
import { probe, samplesFile, summaryOf, type Pair, type Prober } from './probe';
import { balanced, classesIn, collected, medianDistance, rowsOf, type Row } from './rows';

/** Of the median distance between inputs. On MNIST that is the thesis's 1.5. */
const USUAL_RADIUS = 0.15;
const USUAL_REACH = 1.4;
/** Forward passes for an unlabelled input, where a pass with all its gradients counts as three. */
const PASSES = { probe: 6, supervised: 0, vat: 8, printed: 13, gab: 13 };

interface Setting {
  assignment: Assignment;
  parameters: GabParameters;
  profile: Profile;
  /** In a random order. */
  pool: Examples;
  batchSize: number;
  context: Context;
}

function checkContinuous({ path, graph: { inputs } }: Trainee): void {
  if (inputs.length === 1 && inputs[0].type === 'float32') return;
  throw new InputError(
    path,
    `It takes ${inputs.map(({ name, type }) => `"${name}" (${type})`).join(', ')}. GAB nudges one input of float32 numbers, and token ids cannot be nudged.`,
    'Use a classifier of images or of arrays.',
  );
}

function classCountOf({ path, graph }: Trainee, profile: Profile): number {
  const [, ...shape] = profile.shapeOf(logitsOf(graph));
  if (shape.length === 1 && shape[0] > 1) return shape[0];
  throw new InputError(
    path,
    `It gives ${formatShape(shape)} logits for an example, and GAB needs one for each of two or more classes.`,
    'Use a classifier of whole inputs.',
  );
}

async function poolOf(assignment: Assignment, parameters: GabParameters): Promise<Examples> {
  const own = examplesOf(assignment, 2);
  const { unlabelled: path, mode, samples, probe_samples: probed } = parameters;
  const named = path === undefined ? own : await assignment.openData(path, assignment);
  // Named again, the examples still must not bring along the half that is kept for the test.
  const { data, indices } = named.data.files.join() === own.data.files.join() ? own : named;
  if (indices.length < 2)
    throw new InputError(data.path, 'It has fewer than 2 inputs.', 'Give more of them.');
  const most = mode === 'probe' ? Math.max(2, probed) : samples;
  return mixed({ data, indices: spread(indices, most) }, assignment.seed);
}

function nudgeFor(
  rows: Row[],
  parameters: Pick<GabParameters, 'radius' | 'reach' | 'alpha'>,
): Nudge {
  const { radius = USUAL_RADIUS * medianDistance(rows), alpha } = parameters;
  if (radius > 0) return { radius, reach: parameters.reach ?? USUAL_REACH * radius, alpha };
  throw parameterError('radius', 'Most inputs are alike, so they give no scale for it.', 'Set it.');
}

async function open({ assignment, parameters, pool, batchSize, context }: Setting): Promise<{
  rows: Row[];
  nudge: Nudge;
  prober: Prober;
  weights: Weights;
}> {
  const { path, seed } = assignment;
  const rows = await collected(rowsOf(pool, context));
  const nudge = nudgeFor(rows, parameters);
  const prober = { path, seed, batchSize, context, boundary: boundaryOf(assignment, nudge) };
  return { rows, nudge, prober, weights: weightsOf(assignment) };
}

function probeCharts(pairs: Pair[], { assignment, pool }: Setting): Chart[] {
  const images = takesImages(assignment.graph) ? [pairsChart(pairs, pool.data.classNames)] : [];
  return [...images, confidenceChart(pairs)];
}

function planProbe(setting: Setting): Course {
  const { assignment, parameters, profile, pool } = setting;
  const count = pool.indices.length;
  return {
    cost: { multiplications: count * PASSES.probe * profile.multiplications(assignment.layers) },
    // Each input as a row, in a batch, as noise, as a sample, and twice in the file.
    bytes: 4 * 6 * count * profile.sizeOf(assignment.graph.inputs[0].name),
    notes: ['The probe changes no weights: the model is written as it is.'],
    async run() {
      const { rows, nudge, prober, weights } = await open(setting);
      const pairs = await probe(prober, weights, rows.slice(0, parameters.probe_samples));
      const plane = await planeChart(prober, weights, rows);
      const { kept, crossed } = summaryOf(pairs);
      return {
        weights: new Map(),
        charts: [...(plane ? [plane] : []), ...probeCharts(pairs, setting)],
        notes: [
          `Moved by ${formatNumber(nudge.reach)} toward the boundary, ${formatPercent(crossed)} of ${plural(pairs.length, 'input')} get another answer, and ${formatPercent(kept)} are near enough to it to be kept.`,
        ],
        figures: { ...nudge, examples: pairs.length, kept, crossed },
        files: [samplesFile(pairs, nudge)],
      };
    },
  };
}

function warningsOn(labelled: Row[], classes: number): string[] {
  const missing = classes - classesIn(labelled);
  return missing > 0
    ? [`No label is of ${missing} of the model's ${classes} classes, which it may unlearn.`]
    : [];
}

function planTraining(setting: Setting, classes: number): Course {
  const { assignment, parameters, profile, pool, batchSize, context } = setting;
  const { graph, layers, seed } = assignment;
  const { loss, steps, supervised_steps: firstSteps, probe_samples: probed } = parameters;
  const examples = examplesOf(assignment, 2);
  const unlabelledError = new InputError(
    examples.data.path,
    'It has no labels, and training needs a few.',
    'Give labelled data, and name these inputs as unlabelled; or set mode=probe.',
  );
  if (!examples.data.labelled) throw unlabelledError;
  checkTrainable(assignment);
  const labelledBatchSize = fixedSize(graph.inputs[0], 0) ?? parameters.labelled_batch_size;
  const pass = profile.multiplications(layers);
  const onLabels = 3 * labelledBatchSize * pass + PER_STEP;
  const work = { labels: onLabels, whole: onLabels + PASSES[loss] * batchSize * pass };
  const total = firstSteps * work.labels + steps * work.whole;
  const labels = Math.min(parameters.labels, examples.indices.length);
  return {
    cost: {
      multiplications: total + 2 * probed * PASSES.probe * pass,
      updates: (firstSteps + steps) * weightCount(layers),
    },
    bytes: 4 * (pool.indices.length + labels + 4 * probed) * profile.sizeOf(graph.inputs[0].name),
    async run(stage) {
      const meter = new LossMeter(total, context.onProgress);
      const { rows: unlabelled, nudge, prober, weights } = await open(setting);
      const labelled = await balanced(rowsOf(mixed(examples, seed), context), labels, classes);
      if (labelled.length === 0) throw unlabelledError;
      const masks = masksOfZeros(parameters.keep_zeros ? layers : [], weights);
      const learnt = await learn(weights, {
        ...prober,
        ...{
          parameters,
          layers,
          masks,
          labelled,
          unlabelled,
          labelledBatchSize,
          work,
          stage,
          meter,
        },
      });
      const pairs = await probe(prober, learnt.weights, unlabelled.slice(0, probed));
      const others = loss === 'supervised' ? 0 : unlabelled.length;
      return {
        weights: learnt.weights,
        charts: [...learnt.charts, ...probeCharts(pairs, setting)],
        notes: [
          `Trained for ${plural(firstSteps + steps, 'step')} on ${plural(labelled.length, 'label')} and ${plural(others, 'unlabelled input')}. The labels of other examples served only to balance the classes.`,
          ...(masks.size > 0
            ? [`The zeros of ${plural(masks.size, 'pruned layer')} stayed zero.`]
            : []),
        ],
        warnings: warningsOn(labelled, classes),
        figures: {
          ...nudge,
          ...summaryOf(pairs),
          labels: labelled.length,
          unlabelled: others,
          logitShift: learnt.shift,
        },
      };
    },
  };
}

export const plan: Planner<GabParameters> = async (assignment, parameters, context) => {
  const { graph } = assignment;
  checkContinuous(assignment);
  checkHasClasses(assignment, 'GAB');
  const profile = await Profile.ofSample(assignment, context, [
    graph.inputs[0].name,
    logitsOf(graph),
  ]);
  const classes = classCountOf(assignment, profile);
  // Only for its refusal, so any lengths will do.
  boundaryOf(assignment, { radius: 1, reach: 1, alpha: parameters.alpha });
  const pool = await poolOf(assignment, parameters);
  const batchSize = fixedSize(graph.inputs[0], 0) ?? parameters.batch_size;
  const setting = { assignment, parameters, profile, pool, batchSize, context };
  return parameters.mode === 'probe' ? planProbe(setting) : planTraining(setting, classes);
};
