// ACE and TSV-M word for word on nested arrays, sharing no code or shortcut with the engine.
import { merge, stepOf } from './engine';
import { noise, total } from './numbers';
import { modelFile, tensor } from './safetensors';

export const build = (rows, columns, at) =>
  Array.from({ length: rows }, (_, i) => Array.from({ length: columns }, (__, j) => at(i, j)));
export const flip = (a) => build(a[0].length, a.length, (i, j) => a[j][i]);
export const times = (a, b) =>
  build(a.length, b[0].length, (i, j) => a[i].reduce((sum, value, k) => sum + value * b[k][j], 0));
export const plus = (...terms) =>
  terms[0].map((row, i) => row.map((_, j) => total(terms.map((term) => term[i][j]))));
export const scaled = (a, factor) => a.map((row) => row.map((value) => value * factor));
export const energy = (a) => total(a.flat().map((value) => value * value));
const eye = (size) => build(size, size, (i, j) => Number(i === j));
const mean = (values) => total(values) / values.length;

export function random(rows, columns, seed, size = 1) {
  const values = noise(rows * columns, seed);
  return build(rows, columns, (i, j) => Math.fround(size * values[i * columns + j]));
}

/** Gauss-Jordan with pivoting. */
export function inverse(a) {
  const rows = eye(a.length).map((unit, i) => [...a[i], ...unit]);
  for (let at = 0; at < a.length; at++) {
    rows.push(...rows.splice(at).sort((x, y) => Math.abs(y[at]) - Math.abs(x[at])));
    const pivot = rows[at].map((value) => value / rows[at][at]);
    rows.forEach(
      (row, i) => (rows[i] = i === at ? pivot : row.map((v, j) => v - row[at] * pivot[j])),
    );
  }
  return rows.map((row) => row.slice(a.length));
}

/** One-sided Jacobi: falling triplets { s, u, v }. */
export function triplets(a) {
  if (a.length < a[0].length) return triplets(flip(a)).map(({ s, u, v }) => ({ s, u: v, v: u }));
  const [left, right] = [flip(a), eye(a[0].length)];
  const dot = (x, y) => x.reduce((sum, value, at) => sum + value * y[at], 0);
  for (let sweep = 0; sweep < 12; sweep++)
    for (let p = 0; p < left.length; p++)
      for (let q = 0; q < p; q++) {
        const [x, y] = [left[p], left[q]];
        const angle = Math.atan((2 * dot(x, y)) / (dot(x, x) - dot(y, y))) / 2 || 0;
        const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
        for (const side of [left, right])
          [side[p], side[q]] = [
            side[p].map((value, at) => cos * value + sin * side[q][at]),
            side[q].map((value, at) => cos * value - sin * side[p][at]),
          ];
      }
  return left
    .map((column, at) => {
      const s = Math.hypot(...column);
      return { s, u: column.map((value) => value / s), v: right[at] };
    })
    .sort((x, y) => y.s - x.s);
}

export const compose = (terms, strength = ({ s }) => s) =>
  plus(...terms.map((term) => scaled(times(flip([term.u]), [term.v]), strength(term))));

export function naiveAce(
  changes,
  { eps, relative_eps = 0.03, branch, k_frac = 0.3 }: Record<string, never>,
) {
  const [rows, columns, count] = [changes[0].length, changes[0][0].length, changes.length];
  const mixed = branch === 'mixed';
  const centred = changes.map((d) => d.map((row) => row.map((v, j) => v - mean(flip(d)[j]))));
  const traces = centred.map(energy);
  const ridge = eps ?? (relative_eps * mean(traces)) / columns;
  const divisors = traces.map((trace) => (mixed ? trace : 1));
  const moments = centred.map((x, t) => scaled(times(flip(x), x), 1 / divisors[t]));
  const ridged = moments.map((s, t) => plus(s, scaled(eye(columns), ridge / divisors[t])));
  const system = plus(...ridged);
  const prior = flip(plus(...moments)).map(
    (column) => mean(column) / (mixed ? mean(changes.map(energy)) : 1),
  );
  const solved = times(
    plus(...centred.map((x, t) => times(x, ridged[t]))),
    inverse(system.map((row) => row.map((value, j) => value + prior[j]))),
  );
  const k = Math.floor(k_frac * Math.min(rows, columns));
  if (!mixed || k === 0) return solved;
  const residuals = changes.map((d, t) => times(d, plus(moments[t], scaled(system, -1 / count))));
  const top = triplets(plus(solved, ...residuals)).slice(0, k);
  return plus(
    solved,
    compose(top, () => mean(top.map(({ s }) => s))),
  );
}

export function naiveTsv(changes, k) {
  const kept = changes.flatMap((change) => triplets(change).slice(0, k));
  const nearest = (side) => compose(triplets(kept.map((term) => term[side])), () => 1);
  const [us, vs] = [nearest('u'), nearest('v')];
  return compose(kept.map(({ s }, at) => ({ s, u: us[at], v: vs[at] })));
}

export const stored = (a) => tensor(a.flat(), [a.length, a[0].length]);

/** Experts that are these changes to a base of zeros, under each of the names. */
export function matrixStep(method, changes, parameters = {}, names = ['w']) {
  const file = (a, label) =>
    modelFile(Object.fromEntries(names.map((name) => [name, stored(a)])), label);
  const experts = changes.map((change, at) => file(change, `expert${at}`));
  return stepOf(method, file(scaled(changes[0], 0), 'base'), experts, parameters);
}

export async function mergeMatrices(method, changes, parameters = {}, name = 'w') {
  const { report, tensors } = await merge(matrixStep(method, changes, parameters, [name]));
  return { report, values: tensors[name].values, findings: report.tensors[0].findings };
}
