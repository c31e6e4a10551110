// Dense linear algebra on row-major matrices. Routines take float32 or float64 and work in float64,
// apart from products of two float32 sides. They leave their arguments alone, let a cancel in, and
// give the same bytes at any thread count. NaN or infinity is an InputError, and shapes that do not
// fit are a RangeError.
export {
  cholesky,
  inverseCholeskyUpper,
  invertSpd,
  NotPositiveDefiniteError,
  solveSpd,
} from './cholesky';
export { symmetricEigen } from './eigen';
export { GramAccumulator, type GramOptions, type GramSums } from './gram';
export { gramSvd, upright, type GramSvd } from './gramSvd';
export {
  addScaled,
  descendingOrder,
  diagonalOf,
  identity,
  innerProduct,
  mapped,
  matrixOf,
  pickRows,
  rowOf,
  rowsOf,
  scaleInPlace,
  scaleRows,
  stackRows,
  toFloat32,
  toFloat64,
  transpose,
  transposeInto,
  zeros,
  type AnyMatrix,
  type Matrix,
} from './matrix';
export {
  addProduct,
  gram,
  gramOf,
  multiply,
  multiplyAdd,
  multiplyFloat32,
  productOf,
  type Transposes,
} from './product';
export type { MeteredContext } from './pace';
export { qr } from './qr';
export { randomizedSvd, type RandomizedSvdOptions } from './randomizedSvd';
export { svd, type Svd } from './svd';
export { solveTriangular, type Triangle } from './triangular';
export type { Eigenpairs } from './tridiagonalEigen';
export { flipped, gather, part, viewOf, type AnyView } from './view';
