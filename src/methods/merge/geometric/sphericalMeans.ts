// Means of directions on the unit sphere, scaled back to the inputs' mean length.
import { clamp, sum } from '../../../compute/numbers';
import { parameterError } from '../../parameters';
import { WEIGHT } from '../define';
import { cancelsOut } from '../weighting';
import { angleMap, meanAngle } from './angles';
import { listOf, type Gram } from './gram';
import { defineGeometric } from './pipeline';

/** A sum of unit vectors that is shorter than this is rounding error, and has no direction. */
const NO_DIRECTION = 1e-6;

function scaled(values: number[], factor: number): number[] {
  return values.map((value) => value * factor);
}

interface MultislerpParameters {
  weight: number[];
  normalize_weights: boolean;
  eps: number;
}

/**
 * mergekit goes on to average in the tangent plane at this direction. The weighted tangents there
 * sum to zero by construction, so that step moves nothing.
 */
function weightedDirection(gram: Gram, weights: number[], eps: number): number[] {
  const norms = gram.norms();
  const mean = weights.map((weight, at) => (norms[at] > 0 ? weight / (norms[at] + eps) : 0));
  const length = gram.normOf(mean);
  if (length <= Math.max(eps, NO_DIRECTION * sum(weights.map(Math.abs)))) return weights;
  return scaled(mean, sum(weights.map((weight, at) => weight * norms[at])) / length);
}

export const multislerp = defineGeometric<MultislerpParameters>({
  id: 'multislerp',
  title: 'Multi-SLERP',
  purpose:
    "Averages the experts' directions and their lengths separately: those of their changes if there is a base, else of their weights.",
  citation: "mergekit's extension of SLERP to any number of models",
  needs: { base: false, fisher: false },
  space: 'either',
  winner: 'largest',
  parameters: [
    WEIGHT,
    {
      name: 'normalize_weights',
      help: 'Divide by the sum of the weights.',
      type: 'boolean',
      default: true,
    },
    {
      name: 'eps',
      help: 'Added to a length before dividing by it.',
      type: 'number',
      default: 1e-8,
      min: 0,
    },
  ],

  settle(parameters, experts) {
    if (experts > 1 && parameters.normalize_weights && cancelsOut(parameters.weight)) {
      throw parameterError(
        'weight',
        'The weights sum to 0, so they cannot be normalized.',
        'Change one, or set normalize_weights=false.',
      );
    }
    return parameters;
  },

  weigh(gram, { weight, normalize_weights: normalize, eps }) {
    if (gram.size === 1) return { coefficients: [1] };
    const weights = normalize ? scaled(weight, 1 / sum(weight)) : weight;
    return {
      coefficients: weightedDirection(gram, weights, eps),
      findings: { angle: meanAngle(gram) },
    };
  },

  charts: (tensors) => [
    angleMap(tensors, "The mean between two experts' changes, or without a base their weights."),
  ],
});

/** The mean is a sum of the inputs at every step, so the descent runs on its coefficients. */
function karcherMean(gram: Gram, steps: number, tolerance: number): number[] {
  const norms = gram.norms();
  const toUnit = norms.map((norm) => (norm > tolerance ? 1 / norm : 0));
  const members = toUnit.filter((factor) => factor > 0).length;
  if (members === 0) return listOf(gram.size, () => 1 / gram.size);

  const normalized = (vector: number[]): number[] => scaled(vector, 1 / gram.normOf(vector));
  const first = toUnit.findIndex((factor) => factor > 0);
  const balanced = gram.normOf(toUnit) / members < Math.max(tolerance, NO_DIRECTION);
  let mean = normalized(toUnit.map((factor, at) => (balanced && at !== first ? 0 : factor)));

  for (let step = 0; step < steps; step++) {
    const cosines = gram.times(mean).map((product, at) => clamp(product * toUnit[at], -1, 1));
    const pulls = cosines.map((cosine, at) => {
      const angle = Math.acos(cosine);
      const hasBearing = toUnit[at] > 0 && angle >= tolerance && Math.sin(angle) > NO_DIRECTION;
      return hasBearing ? angle / Math.sin(angle) / members : 0;
    });
    const alongMean = sum(pulls.map((pull, at) => pull * cosines[at]));
    const tangent = mean.map((share, at) => pulls[at] * toUnit[at] - alongMean * share);
    const distance = gram.normOf(tangent);
    if (distance < tolerance || distance === 0) break;
    const [stay, move] = [Math.cos(distance), Math.sin(distance) / distance];
    mean = normalized(mean.map((share, at) => stay * share + move * tangent[at]));
  }
  return scaled(mean, sum(norms) / gram.size);
}

export const karcher = defineGeometric<{ max_iter: number; tol: number }>({
  id: 'karcher',
  title: 'Karcher mean',
  purpose:
    "Finds the direction with the least squared angle to the experts' weights, and gives it their mean length. A base is only measured against.",
  citation:
    'Karcher, "Riemannian Center of Mass and Mollifier Smoothing", 1977, as mergekit applies it',
  needs: { base: false, fisher: false },
  space: 'weights',
  winner: 'largest',
  parameters: [
    {
      name: 'max_iter',
      help: 'The most steps taken towards the mean. They cost no further pass over the weights.',
      type: 'integer',
      default: 10,
      min: 0,
      max: 100_000,
    },
    {
      name: 'tol',
      help: 'Stop at a step of less than this many radians. A tensor shorter than this has no direction.',
      type: 'number',
      default: 1e-5,
      min: 0,
    },
  ],

  weigh: (gram, { max_iter: steps, tol }) => ({
    coefficients: karcherMean(gram, steps, tol),
    findings: { angle: meanAngle(gram) },
  }),

  charts: (tensors) => [angleMap(tensors, "The mean between two experts' weights.")],
});
