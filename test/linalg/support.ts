// Plain loops to check the blocked routines against.
import fc from 'fast-check';
import { expect } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { inlinePool } from '../../src/compute/pool';
import { expectValues, noise } from '../support/numbers';

export const context = { pool: inlinePool };

export function withThreads(size) {
  return { pool: { ...inlinePool, size } };
}

export function tabulate(rows, columns, element) {
  const data = new Float64Array(rows * columns);
  for (let at = 0; at < data.length; at++)
    data[at] = element(Math.floor(at / columns), at % columns);
  return matrixOf(rows, columns, data);
}

export function fromRows(rows) {
  return tabulate(rows.length, rows[0].length, (row, column) => rows[row][column]);
}

export function at(matrix, row, column) {
  return matrix.data[row * matrix.columns + column];
}

export function mapped(matrix, change) {
  const { rows, columns } = matrix;
  return tabulate(rows, columns, (row, column) => change(at(matrix, row, column), row, column));
}

export function random32(rows, columns, seed) {
  return matrixOf(rows, columns, noise(rows * columns, seed));
}

/** Uses all of float64's digits, so that the order of a sum shows in its result. */
export function random(rows, columns, seed) {
  return mapped(random32(rows, columns, seed), (value) => value / 1.1);
}

export function eye(size) {
  return tabulate(size, size, (row, column) => Number(row === column));
}

export function turned(matrix) {
  return tabulate(matrix.columns, matrix.rows, (row, column) => at(matrix, column, row));
}

export function times(left, right) {
  const [a, b, depth] = [Float64Array.from(left.data), turned(right).data, left.columns];
  return tabulate(left.rows, right.columns, (row, column) => {
    let sum = 0;
    for (let k = 0; k < depth; k++) sum += a[row * depth + k] * b[column * depth + k];
    return sum;
  });
}

export function symmetric(size, seed) {
  const square = random(size, size, seed);
  return mapped(square, (value, row, column) => value + at(square, column, row));
}

export function positiveDefinite(size, seed) {
  const shift = 2 * Math.sqrt(size) + 2;
  return mapped(symmetric(size, seed), (value, row, column) =>
    row === column ? value + shift : value / 2,
  );
}

export function expectMatrix(actual, expected, tolerance = 0) {
  expect([actual.rows, actual.columns]).toEqual([expected.rows, expected.columns]);
  expectValues(actual.data, expected.data, tolerance);
}

export function expectTriangular(matrix, triangle) {
  const isOutside = (row, column) => (triangle === 'lower' ? column > row : column < row);
  expectMatrix(
    matrix,
    mapped(matrix, (value, row, column) => (isOutside(row, column) ? 0 : value)),
  );
}

export function expectOrthonormalRows(matrix, tolerance = 1e-13) {
  expectMatrix(times(matrix, turned(matrix)), eye(matrix.rows), tolerance);
}

export function expectFalling(values) {
  expect([...values]).toEqual([...values].sort((a, b) => b - a));
}

export function largest({ data }) {
  return data.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
}

/** Has these singular values, or with one seed for both sides, these eigenvalues. */
export function withSpectrum(rows, columns, values, leftSeed, rightSeed) {
  const reflected = (matrix, seed) => {
    const normal = random(matrix.rows, 1, seed);
    const [along, [square]] = [times(turned(normal), matrix), times(turned(normal), normal).data];
    return mapped(matrix, (value, i, j) => value - (2 * normal.data[i] * along.data[j]) / square);
  };
  const mixed = (matrix, seed) =>
    turned([0, 1, 2, 3].reduce((sofar, turn) => reflected(sofar, seed * 4 + turn), matrix));
  const diagonal = tabulate(rows, columns, (i, j) => (i === j ? (values[i] ?? 0) : 0));
  return mixed(mixed(diagonal, leftSeed), rightSeed);
}

/** Zeros, repeats, near repeats and many orders of magnitude. */
export const awkwardValue = fc.oneof(
  fc.constantFrom(0, 1, 2),
  fc.nat(20).map((power) => 1 + 10 ** -power),
  fc.nat(60).map((power) => 2 ** -power),
  fc.nat(1000).map((count) => count / 500),
);
