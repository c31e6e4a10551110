// The definitions, written for reading rather than speed.
import { total } from './numbers';

export function minus(values, origin) {
  return Float32Array.from(values, (value: number, index) => value - origin[index]);
}

/** Applies `combine` to the experts' values at each index. */
export function eachElement(rows, combine) {
  return Float64Array.from(rows[0], (_, index) =>
    combine(
      rows.map((row) => row[index]),
      index,
    ),
  );
}

/** Keeps the `keep` largest magnitudes, and of equal ones the first. */
export function keepLargest(values, keep) {
  const descending = values.map(Math.abs).sort().reverse();
  const cut = descending[keep - 1];
  let ties = keep - descending.indexOf(cut);
  return values.map((value) =>
    Math.abs(value) > cut || (Math.abs(value) === cut && ties-- > 0) ? value : 0,
  );
}

export function trimmed(change, density) {
  return keepLargest(change, Math.max(1, Math.trunc(density * change.length)));
}

export function electedMean(changes) {
  const sign = total(changes) >= 0 ? 1 : -1;
  const agreeing = changes.filter((change) => Math.sign(change) === sign);
  return total(agreeing) / (agreeing.length || 1);
}

export function hasConflict(changes) {
  return changes.some((change) => change > 0) && changes.some((change) => change < 0);
}

/** The sign-aligned changes that take part in the median, with their Fisher values. */
export function keptChanges(changes, fisher, keep) {
  const sign = Math.sign(total(changes));
  const aligned = changes.map((change) => (Math.sign(change) === sign ? change : 0));
  const sizes = aligned.map(Math.abs).sort((a, b) => b - a);
  const cut = keep === 'above_mean' ? total(sizes) / sizes.length : sizes[keep - 1];
  const kept = aligned
    .map((value, expert) => ({ value, weight: fisher[expert] }))
    .filter(({ value }) => Math.abs(value) >= cut);
  return kept.some(({ weight }) => weight > 0)
    ? kept
    : kept.map(({ value }) => ({ value, weight: 1 }));
}

/** The middle of the values that minimise the weighted distance, found by trying each. */
export function fisherMedian(changes, fisher, keep) {
  const kept = keptChanges(changes, fisher, keep);
  const cost = (at) => total(kept.map(({ value, weight }) => weight * Math.abs(value - at)));
  const candidates = kept.map(({ value }) => value);
  const least = Math.min(...candidates.map(cost));
  const best = candidates.filter((value) => cost(value) === least);
  return (Math.min(...best) + Math.max(...best)) / 2;
}

/** The values that fall in each of a tile's cells, reduced by `pool`. */
export function pooled(values, columns, { region, size }, pool) {
  const cells = Array.from({ length: size.rows * size.columns }, () => []);
  for (let row = 0; row < region.rows; row++) {
    for (let column = 0; column < region.columns; column++) {
      const down = Math.floor((row * size.rows) / region.rows);
      const across = Math.floor((column * size.columns) / region.columns);
      cells[down * size.columns + across].push(
        values[(region.row + row) * columns + region.column + column],
      );
    }
  }
  return cells.map(pool);
}

export function extreme(values) {
  return values.reduce((best, value) => (Math.abs(value) > Math.abs(best) ? value : best));
}

export function mean(values) {
  return total(values) / values.length;
}

export function dot(a, b) {
  return a.reduce((sum, value, index) => sum + value * b[index], 0);
}
