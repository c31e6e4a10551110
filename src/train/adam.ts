// Adam with PyTorch's definitions and defaults, a chunk at a time through the SIMD kernels.
import { kernels, type Pointer } from '../compute/kernels';
import { allocateVector, floatsAt, withScratch } from '../compute/memory';
import { split, whole } from '../compute/spans';
import type { Optimiser } from './optimisers';

interface AdamKernels {
  /** Updates both moments, and leaves the root of the second in place of the gradient. */
  followMoments(
    means: Pointer,
    squares: Pointer,
    gradient: Pointer,
    beta1: number,
    beta2: number,
    count: number,
  ): void;
  /** values = kept * values - stride * means / (roots + epsilon) */
  stepByMoments(
    values: Pointer,
    means: Pointer,
    roots: Pointer,
    kept: number,
    stride: number,
    epsilon: number,
    count: number,
  ): void;
  /** The same for a gradient that is times `direction`; then adds coefficients * direction to the weights. */
  stepCoefficients(
    weights: Pointer,
    coefficients: Pointer,
    direction: Pointer,
    means: Pointer,
    roots: Pointer,
    stride: number,
    epsilon: number,
    count: number,
  ): void;
}

const simd = kernels as unknown as AdamKernels;

/** Small enough for all of a step's vectors to stay in cache. */
const CHUNK = 8192;

export interface AdamSettings {
  beta1?: number;
  beta2?: number;
  epsilon?: number;
}

/** A chunk whose moments are up to date. `stride` and `epsilon` include the bias corrections. */
interface Chunk {
  means: Pointer;
  roots: Pointer;
  stride: number;
  epsilon: number;
  count: number;
  /** Copies the chunk of an array into the kernels' memory, and back. */
  load(from: Float32Array): Pointer;
  store(into: Float32Array, vector: Pointer): void;
}

/** Both moments, and the count of steps. */
export function adamStateSize(count: number): number {
  return 2 * count + 1;
}

function withMoments(
  { beta1 = 0.9, beta2 = 0.999, epsilon = 1e-8 }: AdamSettings,
  move: (values: Float32Array, chunk: Chunk, rate: number) => void,
  kept?: Float32Array,
): Optimiser {
  return (size) => {
    const state = kept ?? new Float32Array(adamStateSize(size));
    const [allMeans, allSquares] = [state.subarray(0, size), state.subarray(size, 2 * size)];
    return (values, gradient, rate) => {
      const step = ++state[2 * size];
      const rootOfBias = Math.sqrt(1 - beta2 ** step);
      const corrected = {
        stride: (rate * rootOfBias) / (1 - beta1 ** step),
        epsilon: epsilon * rootOfBias,
      };
      for (const { start, count } of split(whole(size), CHUNK)) {
        const load = (from: Float32Array): Pointer => {
          const vector = allocateVector(count);
          floatsAt(vector, count).set(from.subarray(start, start + count));
          return vector;
        };
        const store = (into: Float32Array, vector: Pointer): void =>
          into.set(floatsAt(vector, count), start);
        withScratch(() => {
          const [means, squares, roots] = [allMeans, allSquares, gradient].map(load);
          simd.followMoments(means, squares, roots, beta1, beta2, count);
          store(allMeans, means);
          store(allSquares, squares);
          move(values, { ...corrected, means, roots, count, load, store }, rate);
        });
      }
    };
  };
}

/**
 * With `weightDecay` this is AdamW: the decay does not pass through the moments.
 * `kept` is the state of an earlier stretch of training, which this one then updates.
 */
export function adam(
  { weightDecay = 0, ...settings }: AdamSettings & { weightDecay?: number } = {},
  kept?: Float32Array,
): Optimiser {
  return withMoments(
    settings,
    (values, { means, roots, stride, epsilon, count, load, store }, rate) => {
      const vector = load(values);
      simd.stepByMoments(vector, means, roots, 1 - rate * weightDecay, stride, epsilon, count);
      store(values, vector);
    },
    kept,
  );
}

/** Weights that are `origin` plus each direction times its coefficients, element by element. */
export interface Mixture {
  origin: Float32Array;
  directions: Float32Array[];
  coefficients: Float32Array[];
}

/**
 * Adam on a mixture's coefficients, given the gradient of its weights, which it then mixes anew.
 * A coefficient's gradient is that one times its direction, so all share one pair of moments.
 */
export function adamOnCoefficients(
  { origin, directions, coefficients }: Mixture,
  settings: AdamSettings = {},
): Optimiser {
  return withMoments(settings, (values, { means, roots, stride, epsilon, count, load, store }) => {
    const weights = load(origin);
    directions.forEach((direction, at) =>
      withScratch(() => {
        const own = load(coefficients[at]);
        simd.stepCoefficients(weights, own, load(direction), means, roots, stride, epsilon, count);
        store(coefficients[at], own);
      }),
    );
    store(values, weights);
  });
}
