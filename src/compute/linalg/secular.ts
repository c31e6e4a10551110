// The eigenpairs of diag(poles) + strength * z zᵀ, for rising poles and a z with no zeros.
// Its eigenvalues are the roots of f(x) = 1 / strength + Σ z² / (pole - x), one above each pole.
import { scaleInPlace } from './matrix';

/** Kept as a distance from the nearest pole, so that its distance from every pole is accurate. */
export interface Root {
  pole: number;
  offset: number;
}

/** Interpolation takes about five steps. After this many, halving takes over, which must end. */
const MOST_INTERPOLATIONS = 40;

/** The terms of f from `first` to `end`, and their slope. */
function sumTerms(
  poles: Float64Array,
  z: Float64Array,
  first: number,
  end: number,
  { pole, offset }: Root,
): { sum: number; slope: number } {
  let sum = 0;
  let slope = 0;
  for (let at = first; at < end; at++) {
    const ratio = z[at] / (poles[at] - pole - offset);
    sum += ratio * z[at];
    slope += ratio * ratio;
  }
  return { sum, slope };
}

/**
 * The root of c - near / x + far / (gap - x) that lies between 0 and `gap`, with the constants
 * chosen to match f's value at `offset`, and the slopes of its terms on either side.
 */
function interpolate(
  value: number,
  offset: number,
  gap: number,
  nearSlope: number,
  farSlope: number,
): number {
  const [near, far] = [nearSlope * offset ** 2, farSlope * (gap - offset) ** 2];
  const square = gap * (value + nearSlope * offset - farSlope * (gap - offset));
  const linear = square + near + far;
  const radical = Math.sqrt((square + far - near) ** 2 + 4 * near * far);
  return gap * (linear > 0 ? (2 * near) / (linear + radical) : (linear - radical) / (2 * square));
}

/** The root above pole `index`. z is at most 1 long. */
export function findRoot(
  poles: Float64Array,
  z: Float64Array,
  strength: number,
  index: number,
): Root {
  const isLast = index === poles.length - 1;
  const width = isLast ? 2 * strength : poles[index + 1] - poles[index];
  const root = { pole: poles[index], offset: width / 2 };
  let [low, high] = [0, width];
  for (let step = 0; ; step++) {
    const below = sumTerms(poles, z, 0, index + 1, root);
    const above = sumTerms(poles, z, index + 1, poles.length, root);
    const value = 1 / strength + below.sum + above.sum;
    if (step === 0 && value < 0 && !isLast) {
      root.pole = poles[index + 1];
      root.offset = -width / 2;
      [low, high] = [-width, 0];
    }
    if (Math.abs(value) <= 2 * Number.EPSILON * (1 / strength - below.sum + above.sum)) return root;
    const { offset } = root;
    if (value < 0) low = offset;
    else high = offset;
    let next =
      offset > 0
        ? interpolate(value, offset, width, below.slope, above.slope)
        : interpolate(value, offset, -width, above.slope, below.slope);
    if (Math.abs(next - offset) <= Number.EPSILON * Math.abs(offset)) return root;
    if (!(next > low && next < high) || step >= MOST_INTERPOLATIONS) next = (low + high) / 2;
    if (!(next > low && next < high)) return root;
    root.offset = next;
  }
}

/**
 * The z, up to a factor, for which the rounded roots are exact (Gu and Eisenstat). Eigenvectors
 * made from it are orthogonal however close the roots lie.
 */
export function fitWeights(poles: Float64Array, z: Float64Array, roots: Root[]): Float64Array {
  const squares = new Float64Array(poles.length).fill(1);
  roots.forEach(({ pole, offset }, index) => {
    for (let at = 0; at < poles.length; at++)
      squares[at] *= (pole - poles[at] + offset) / (at === index ? 1 : poles[index] - poles[at]);
  });
  return squares.map((square, at) => Math.sign(z[at]) * Math.sqrt(square));
}

/** Writes the root's unit eigenvector. The poles and their weights may be in any order. */
export function writeEigenvector(
  out: Float64Array,
  poles: Float64Array,
  weights: Float64Array,
  { pole, offset }: Root,
): void {
  let squares = 0;
  for (let at = 0; at < out.length; at++) {
    out[at] = weights[at] / (poles[at] - pole - offset);
    squares += out[at] * out[at];
  }
  scaleInPlace(out, 1 / Math.sqrt(squares));
}
