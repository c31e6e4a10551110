// The sparse merges by their definitions, on changes and in float64.
import { eachElement } from './naive';
import { total } from './numbers';

/** Indices from the smallest magnitude to the largest; of equal ones, the earlier first. */
export function ascending(values) {
  return Array.from(values, (_, index) => index).sort(
    (a, b) => Math.abs(values[a]) - Math.abs(values[b]) || a - b,
  );
}

export function band(change, density, gamma) {
  const kept = Math.trunc(density * change.length);
  const small = Math.max(0, change.length - kept - Math.trunc(gamma * change.length));
  const result = new Float64Array(change.length);
  for (const index of ascending(change).slice(small, small + kept)) result[index] = change[index];
  return result;
}

export function norm(values) {
  return values.reduce((sum, value) => sum + Math.abs(value), 0);
}

/** Each element's rank along dimension 1, from 0 to 1. */
export function ranks(change, shape) {
  const size = shape[1] ?? shape[0];
  const inner = shape.slice(2).reduce((product, axis) => product * axis, 1);
  const result = new Float64Array(change.length);
  for (let slab = 0; slab < change.length; slab += size * inner) {
    for (let first = slab; first < slab + inner; first++) {
      const line = Array.from({ length: size }, (_, step) => change[first + step * inner]);
      ascending(line).forEach((step, rank) => (result[first + step * inner] = rank / (size - 1)));
    }
  }
  return result;
}

export function sce(changes, share) {
  const variances = eachElement(changes, (at) =>
    Math.fround(
      (at.length * total(at.map((value) => value ** 2)) - total(at) ** 2) / at.length ** 2,
    ),
  );
  const keep = Math.trunc(share * variances.filter((variance) => variance > 0).length);
  const order = [...variances.keys()].sort((a, b) => variances[b] - variances[a] || a - b);
  const chosen = new Set(order.slice(0, keep));
  const masked = changes.map((change) =>
    Float64Array.from(change, (value: number, index) => (chosen.has(index) ? value : 0)),
  );
  const squares = masked.map((change) => total(change.map((value) => value ** 2)));
  return eachElement(masked, (at) => {
    const sign = total(at) >= 0 ? 1 : -1;
    const weights = squares.map((square, expert) => (Math.sign(at[expert]) === sign ? square : 0));
    return total(weights.map((weight, expert) => weight * at[expert])) / (total(weights) || 1);
  });
}

export function ram(changes, epsilon, r, alpha) {
  const isActive = (value) => Math.abs(value) > epsilon;
  const active = eachElement(changes, (at) => at.filter(isActive).length);
  const boosts = changes.map((change) => {
    const own = active.filter((_, index) => isActive(change[index]));
    const unique = own.filter((count) => count === 1).length;
    return 1 + r * Math.min(alpha, (own.length - unique) / unique);
  });
  return eachElement(changes, (at, index) =>
    total(
      at.map((value, expert) =>
        isActive(value) ? value * (active[index] > 1 ? 1 / active[index] : boosts[expert]) : 0,
      ),
    ),
  );
}

function softmax(row) {
  const powers = Float64Array.from(row, Math.exp);
  const sum = total(powers);
  return powers.map((power) => power / sum + 1e-8);
}

export function fusionScores(base, expert, columns) {
  const scores = new Float64Array(base.length);
  for (let start = 0; start < base.length; start += columns) {
    const [p, q] = [expert, base].map((values) => softmax(values.slice(start, start + columns)));
    const divergence = total(p.map((share, column) => share * Math.log(share / q[column])));
    for (let index = start; index < start + columns; index++)
      scores[index] = Math.abs(expert[index] - base[index]) * divergence;
  }
  const sorted = scores.slice().sort();
  const quartile = (which) => sorted[Math.trunc((which / 4) * (sorted.length - 1))];
  return { scores, threshold: quartile(2) + 1.5 * (quartile(3) - quartile(1)) };
}
