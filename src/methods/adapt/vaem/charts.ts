import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf } from '../../../compute/numbers';
import { gaussians, randomFrom, seedFor } from '../../../compute/random';
import { decode, expectation, groundOf, reshaped, type Vae } from '../../../evaluate/vae/halves';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Value, Weights } from '../../../graph/types';
import type { Chart, CurveChart } from '../../../protocol/charts';
import { thinned } from '../../../train/meter';
import { sharesOf } from '../../charts';
import { imagesChart } from '../../pictures';
import { valuesOf } from '../../training/legs';
import type { VaemParameters } from './index';
import type { Continued, Validation } from './learn';
import { alphaAt } from './objectives';

const STEP = { label: 'Step', format: 'number' } as const;
const [PICTURES, BINS, ALPHA_POINTS] = [16, 20, 20];

function likelihoodChart({ validations, kept }: Continued): CurveChart {
  const pointOf = ({ step, logLikelihood }: Validation): [number, number] => [step, logLikelihood];
  return {
    kind: 'curve',
    title: 'Log-likelihood while training',
    caption: 'On the held-out examples, with the same noise each time. Higher is better.',
    x: STEP,
    y: { label: 'Nats per example', format: 'number' },
    series: [
      { label: 'Held out', points: validations.map(pointOf) },
      { label: 'Kept', style: 'points', points: [pointOf(kept)] },
    ],
  };
}

function alphaChart(parameters: VaemParameters): CurveChart {
  const steps = allOf(ALPHA_POINTS + 1).map((at) =>
    Math.round((at * parameters.steps) / ALPHA_POINTS),
  );
  return {
    kind: 'curve',
    title: 'Annealing',
    caption: 'At 0 the decoder learns as in a VAE, and at 1 from the importance weights alone.',
    x: STEP,
    y: { label: 'Alpha', format: 'number' },
    series: [
      {
        label: 'Alpha',
        style: 'line',
        points: [...new Set(steps)].map((step) => [step, alphaAt(step, parameters)]),
      },
    ],
  };
}

function effectiveSamplesChart({ validations, kept }: Continued, draws: number): CurveChart {
  const sides = [validations[0], kept].map((each) => Float32Array.from(each.effectiveSamples));
  const largest = Math.max(...sides.flatMap((side) => [...side]));
  return {
    kind: 'curve',
    title: 'Effective sample sizes',
    caption: `How many of ${draws} draws count for each held-out example. Near 1, the encoder proposes poorly.`,
    x: { label: 'Effective samples', format: 'number' },
    y: { label: 'Share of the examples', format: 'percent' },
    series: ['Before', 'After'].map((label, at) => ({
      label,
      style: 'line',
      points: sharesOf([sides[at]], 1, largest, BINS),
    })),
  };
}

/** On a linear axis, since a Gaussian likelihood can take the loss below 0. */
function lossesChart({ losses }: Continued, labels: string[]): CurveChart {
  return {
    kind: 'curve',
    title: 'Loss',
    caption: 'What each update lowers, on its batch. Different objectives do not compare.',
    x: STEP,
    y: { label: 'Nats per example', format: 'number' },
    series: labels.map((label, at) => ({ label, points: thinned(losses[at]) })),
  };
}

export function trainingCharts(
  continued: Continued,
  parameters: VaemParameters,
  labels: string[],
  draws: number,
): Chart[] {
  return [
    likelihoodChart(continued),
    ...(parameters.objective === 'vaem' ? [alphaChart(parameters)] : []),
    effectiveSamplesChart(continued, draws),
    lossesChart(continued, labels),
  ];
}

/** Examples as [examples, channels, height, width], if they can be images. A flat one has to be square. */
function asImages(builder: GraphBuilder, examples: Value, shape: number[]): Value | undefined {
  const isChannels = (size: number): boolean => size === 1 || size === 3;
  const side = Math.sqrt(shape[0]);
  if (shape.length === 1)
    return Number.isInteger(side) ? reshaped(builder, examples, [-1, 1, side, side]) : undefined;
  if (shape.length === 2) return reshaped(builder, examples, [-1, 1, ...shape]);
  if (shape.length !== 3) return undefined;
  const images = reshaped(builder, examples, [-1, ...shape]);
  if (isChannels(shape[0])) return images;
  return isChannels(shape[2])
    ? builder.op('Transpose', [images], { perm: [0, 3, 1, 2] })
    : undefined;
}

/** None where the examples are not images. */
export async function sampleCharts(
  vae: Vae,
  sides: Record<'before' | 'after', Weights>,
  seed: number,
  context: Context,
): Promise<Chart[]> {
  const builder = new GraphBuilder({ ...groundOf(vae), inputs: [] });
  const shape = [PICTURES, 1, elementCount(vae.latentShape)];
  const noise = gaussians(elementCount(shape), randomFrom(seedFor(seed, 'pictures')));
  const decoded = decode(builder, vae, builder.constant(floatTensor(noise, shape)));
  const images = asImages(builder, expectation(builder, vae, decoded), vae.exampleShape);
  if (!images) return [];
  const drawing = { path: vae.path, graph: builder.graph };
  const caption = "The decoder's means, for the same draws from the prior before and after.";
  const charts: Chart[] = [];
  for (const [when, weights] of Object.entries(sides)) {
    const [found] = await valuesOf(drawing, weights, [images], [{}], context);
    charts.push(imagesChart(`Samples ${when}`, caption, found[images]));
  }
  return charts;
}
