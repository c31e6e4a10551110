// The weights that get factors, each seen as a matrix: layers with their biases, and lone vectors.
import { matrixOf, type AnyMatrix, type Matrix } from '../../../../compute/linalg';
import { parametersOf } from '../../../../graph/autodiff';
import type { Value, Weights } from '../../../../graph/types';
import { nodesFor } from '../../../../graph/wiring';
import { InputError } from '../../../../protocol/errors';
import { headOf } from '../heads';
import { asMatrix, asStored, sharedLayers, type Layer } from '../layers';
import type { Lesson, WeightReader } from '../lesson';

export interface Site {
  name: Value;
  module: string;
  /** In each expert's graph. Absent for a vector. */
  layers?: Layer[];
  /** It is the matrix's last column. */
  bias?: Value;
  rows: number;
  columns: number;
}

export type WatchedOutput = 'features' | 'logits';

/** Wider factors are kept as diagonal blocks. */
const WIDEST_WHOLE = 1025;
const BLOCKS = 8;

export function blockSizes(width: number): number[] {
  if (width <= WIDEST_WHOLE) return [width];
  const size = Math.floor(width / BLOCKS);
  return [...new Array<number>(BLOCKS - 1).fill(size), width - (BLOCKS - 1) * size];
}

/** `values` is that output in each expert's graph. */
export function watchedOutput(
  { experts, merged }: Lesson,
  wanted: WatchedOutput | 'auto',
): { output: WatchedOutput; values: Value[] } {
  const heads = experts.map((expert) => headOf(expert, (name) => merged.has(name)));
  const areOwn = heads.every((head) => head && !merged.has(head.layer.name));
  const output = wanted === 'auto' ? (areOwn ? 'features' : 'logits') : wanted;
  const values = experts.map(({ graph, path, task }, at) => {
    const value =
      output === 'logits' || task === 'features' ? graph.outputs[0].name : heads[at]?.block.input;
    if (value !== undefined) return value;
    throw new InputError(path, 'No linear head reads its features.', 'Use output=logits.');
  });
  return { output, values };
}

/** Embeddings and convolutions in groups get none. */
export function sitesOf(lesson: Lesson, watched: Value[]): Site[] {
  const { experts, merged } = lesson;
  const upstream = experts.map(({ graph }, at) => nodesFor(graph, [watched[at]]).reads);
  const counts = (name: Value): boolean => upstream.every((reads) => reads.has(name));
  const layers = sharedLayers(lesson).filter(([{ name, groups }]) => groups === 1 && counts(name));
  const matrices = layers.map((places): Site => {
    const [{ name, module, outputs, inputs, bias: own }] = places;
    const isOnlyUser = layers.filter(([other]) => other.bias === own).length === 1;
    const bias = own !== undefined && merged.has(own) && isOnlyUser ? own : undefined;
    return { name, module, layers: places, bias, rows: outputs, columns: inputs + (bias ? 1 : 0) };
  });
  const taken = new Set(matrices.flatMap(namesIn));
  const vectors = parametersOf(experts[0].graph).flatMap((name) => {
    const tensor = merged.get(name);
    if (!tensor?.shape.includes(tensor.count) || taken.has(name) || !counts(name)) return [];
    return { name, module: tensor.modulePath, rows: 1, columns: tensor.count };
  });
  if (matrices.length > 0) return [...matrices, ...vectors];
  throw new InputError(
    experts[0].path,
    'It has no linear layer or convolution that all the experts share.',
    'Use a method that needs only weights, such as ties.',
  );
}

export function namesIn({ name, bias }: Site): Value[] {
  return bias === undefined ? [name] : [name, bias];
}

export function withLastColumn(
  { rows, columns, data }: Matrix<Float32Array>,
  valueOf: (row: number) => number,
): Matrix<Float32Array> {
  const wider = new Float32Array(rows * (columns + 1));
  for (let row = 0; row < rows; row++) {
    wider.set(data.subarray(row * columns, (row + 1) * columns), row * (columns + 1));
    wider[row * (columns + 1) + columns] = valueOf(row);
  }
  return matrixOf(rows, columns + 1, wider);
}

export function columnsOf(matrix: AnyMatrix, first: number, count: number): Matrix<Float32Array> {
  const { rows, columns, data } = matrix;
  const taken = new Float32Array(rows * count);
  for (let row = 0; row < rows; row++)
    taken.set(data.subarray(row * columns + first, row * columns + first + count), row * count);
  return matrixOf(rows, count, taken);
}

export function matrixAt(site: Site, read: WeightReader): Matrix<Float32Array> {
  const { name, layers, bias, columns } = site;
  if (!layers) return matrixOf(1, columns, read(name));
  const matrix = asMatrix(layers[0], read(name));
  const last = bias === undefined ? undefined : read(bias);
  return last ? withLastColumn(matrix, (row) => last[row]) : matrix;
}

/** The reverse of `matrixAt`. */
export function weightsAt({ name, layers, bias }: Site, matrix: AnyMatrix): Weights {
  if (!layers) return new Map([[name, new Float32Array(matrix.data)]]);
  const [layer] = layers;
  const weights = new Map([[name, asStored(layer, columnsOf(matrix, 0, layer.inputs))]]);
  return bias === undefined ? weights : weights.set(bias, columnsOf(matrix, layer.inputs, 1).data);
}
