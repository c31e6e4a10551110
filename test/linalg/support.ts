// Plain loops to check the blocked routines against.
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
