// W = (Σ W_t G_t)(Σ G_t)⁻¹ for each layer, where G_t is the second moment of its input in expert t.
import { withoutCommonPrefix } from '../../../../analysis/modules';
import type { Contents, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import {
  addScaled,
  diagonalOf,
  innerProduct,
  mapped,
  multiply,
  multiplyAdd,
  rowsOf,
  solveSpd,
  toFloat64,
  transpose,
  zeros,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { batchesOf } from '../../../../data/batches';
import type { Weights } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { LossMeter } from '../../../../train/meter';
import { heatmap } from '../../../charts';
import { Flow, inRuns, multiplicationsPerExample, SecondMoment } from '../activations';
import { examplesOf } from '../examples';
import { asMatrix, asStored, sharedLayers, type Layer } from '../layers';
import { entriesOf, namesOf, type Learned, type Studio, type Teacher } from '../lesson';

export interface RegMeanParameters {
  samples: number;
  off_diagonal: number;
}

/** By layer and expert. */
type Errors = { errors: (number | null)[][] };

const LEAST_SAMPLES = 4;
/** As a share of the mean diagonal. It holds inputs that no example uses at the experts' mean. */
const RIDGE = 1e-6;

function meanOf(matrices: Matrix[]): Matrix {
  const mean = zeros(matrices[0].rows, matrices[0].columns);
  for (const matrix of matrices) addScaled(mean, matrix, 1 / matrices.length);
  return mean;
}

/** Solved for the step away from the experts' mean, which is small beside the weights. */
export async function regressionMean(
  context: Context,
  weights: Matrix[],
  moments: Matrix[],
  offDiagonal: number,
): Promise<Matrix> {
  const { rows, columns } = weights[0];
  const isDiagonal = (at: number): boolean => at % (columns + 1) === 0;
  const mean = meanOf(weights);
  const [system, pulls] = [zeros(columns, columns), zeros(rows, columns)];
  for (const [expert, moment] of moments.entries()) {
    const shrunk = mapped(moment, (value, at) => (isDiagonal(at) ? value : offDiagonal * value));
    addScaled(system, shrunk);
    const away = mapped(weights[expert], (value, at) => value - mean.data[at]);
    await multiplyAdd(context, pulls, away, shrunk);
  }
  const ridge = (RIDGE * sum(diagonalOf(system))) / columns || 1;
  const damped = mapped(system, (value, at) => (isDiagonal(at) ? value + ridge : value));
  const step = transpose(await solveSpd(context, damped, transpose(pulls)));
  return mapped(mean, (value, at) => value + step.data[at]);
}

/** The mean squared length of (W - W_t) x. */
async function outputError(
  context: Context,
  merged: Matrix,
  own: Matrix,
  moment: Matrix,
): Promise<number> {
  const gap = mapped(merged, (value, at) => value - own.data[at]);
  return innerProduct((await multiply(context, gap, moment)).data, gap.data);
}

/** `errors` are each expert's, as a share of what the plain mean leaves. */
async function solveLayer(
  { experts, context }: Studio,
  layer: Layer,
  moments: Matrix[][],
  offDiagonal: number,
): Promise<{ values: Float32Array; errors: (number | null)[] }> {
  const whole = experts.map(({ read }) => toFloat64(asMatrix(layer, read(layer.name))));
  const solved = zeros(layer.outputs, layer.inputs);
  const [ours, plain] = [experts.map(() => 0), experts.map(() => 0)];
  const rows = layer.outputs / layer.groups;
  for (let group = 0; group < layer.groups; group++) {
    const weights = whole.map((matrix) => rowsOf(matrix, group * rows, rows));
    const own = moments.map((groups) => groups[group]);
    const merged = await regressionMean(context, weights, own, offDiagonal);
    solved.data.set(merged.data, group * merged.data.length);
    const mean = meanOf(weights);
    for (const [expert, moment] of own.entries()) {
      ours[expert] += await outputError(context, merged, weights[expert], moment);
      plain[expert] += await outputError(context, mean, weights[expert], moment);
    }
  }
  return {
    values: asStored(layer, solved),
    errors: ours.map((error, expert) => (plain[expert] > 0 ? error / plain[expert] : null)),
  };
}

export const teach: Teacher<RegMeanParameters> = async (lesson, parameters, probing) => {
  const { experts } = lesson;
  const layers = sharedLayers(lesson);
  if (layers.length === 0)
    throw new InputError(
      experts[0].path,
      'It has no linear layer or convolution that all the experts share.',
      'Use a method that needs only weights, such as ties.',
    );
  const examples = experts.map((expert) => examplesOf(expert, parameters.samples, LEAST_SAMPLES));
  const passes = 3 * sum(examples.map(({ indices }) => indices.length));
  const solving = layers.map(([{ inputs, outputs }]) => inputs ** 2 * outputs * experts.length);

  async function run(studio: Studio): Promise<Learned> {
    const { context } = studio;
    const meter = new LossMeter(layers.length * (experts.length + 1), context.onProgress);
    meter.begin('Solving layers');
    const flows: Flow[] = [];
    for (const [at, expert] of experts.entries())
      flows.push(new Flow(expert, await batchesOf(examples[at]), expert.read, context));

    async function momentsOf(expert: number, own: Layer[]): Promise<Matrix[][]> {
      const sums = own.map((layer) => new SecondMoment(layer));
      await flows[expert].visit(
        own.map(({ input }) => input),
        async (found, batch) => {
          for (const each of sums) await each.add(context, flows[expert].batches[batch], found);
        },
      );
      meter.record([], own.length);
      const means: Matrix[][] = [];
      for (const each of sums) means.push(await each.means(context));
      return means;
    }

    async function solveRun(some: Layer[][]): Promise<Contents<Errors>> {
      const moments: Matrix[][][] = [];
      for (const expert of experts.keys()) {
        const own = some.map((places) => places[expert]);
        moments.push(await momentsOf(expert, own));
      }
      const weights: Weights = new Map();
      const errors: (number | null)[][] = [];
      for (const [at, [layer]] of some.entries()) {
        const own = moments.map((byLayer) => byLayer[at]);
        const found = await solveLayer(studio, layer, own, parameters.off_diagonal);
        weights.set(layer.name, found.values);
        errors.push(found.errors);
        meter.record([]);
      }
      return { facts: { errors }, entries: entriesOf(lesson, weights) };
    }

    const parts: Part<Errors>[] = [];
    for (const [index, some] of inRuns(layers).entries()) {
      const skip = (): void => meter.skip(some.length * (experts.length + 1));
      parts.push(await studio.stage(`layers ${index}`, () => solveRun(some), skip));
    }
    const errors = parts.flatMap(({ facts }) => facts.errors);
    const modules = layers.map(([{ module }]) => module);
    return {
      weights: parts,
      figures: { layers: modules.map((module, at) => ({ module, errors: errors[at] })) },
      charts: [
        heatmap({
          title: 'Output error left',
          caption:
            "Each layer's squared error against each expert on its examples, as a share of the plain mean's. Lower is better. It is not accuracy.",
          format: 'percent',
          rows: ['Layer', withoutCommonPrefix(modules, 1)],
          columns: ['Expert', namesOf(lesson)],
          values: errors,
        }),
      ],
      notes: ['Biases, norms and embeddings are the mean of the experts.'],
    };
  }

  const forward = await multiplicationsPerExample(experts, probing);
  return { cost: { multiplications: passes * forward + 8 * sum(solving) }, run };
};
