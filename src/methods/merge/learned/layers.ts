// An expert's linear layers and convolutions, each seen as a matrix of outputs by inputs.
import { matrixOf, transpose, type AnyMatrix, type Matrix } from '../../../compute/linalg';
import { rowsIn } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { intOf } from '../../../graph/attributes';
import { Patches } from '../../../graph/patches';
import type { HostTensor, Value } from '../../../graph/types';
import { layersOfGraph } from '../../model/layers';
import type { Use } from '../../model/types';
import type { Expert, Lesson } from './lesson';

export interface Layer extends Use {
  name: Value;
  module: string;
  shape: number[];
  outputs: number;
  /** Of one group, for a convolution: its channels times the kernel's size. */
  inputs: number;
  groups: number;
  isConvolution: boolean;
  /** It is stored as inputs by outputs. */
  isTransposed: boolean;
}

/** Those whose weights are used once, in the order they run. */
export function layersOf({ graph, tensors }: Pick<Expert, 'graph' | 'tensors'>): Layer[] {
  const byName = new Map([...tensors].map(([name, tensor]) => [name, { ...tensor, name }]));
  return layersOfGraph(graph, { byName }).flatMap(
    ({ name, module, shape, axis, uses: [use, second], readElsewhere }) => {
      if (!use || second || readElsewhere || ['Gather', 'ConvTranspose'].includes(use.node.op))
        return [];
      return {
        ...use,
        name,
        module,
        shape,
        outputs: shape[axis],
        inputs: shape.reduce((product, size) => product * size) / shape[axis],
        groups: intOf(use.node, 'group') ?? 1,
        isConvolution: use.node.op === 'Conv',
        isTransposed: axis === 1,
      };
    },
  );
}

/** The merged layers that every expert runs: for each, a list with its place in each graph. */
export function sharedLayers({ experts, merged }: Lesson): Layer[][] {
  const all = experts.map((expert) => new Map(layersOf(expert).map((each) => [each.name, each])));
  return [...all[0].keys()]
    .filter((name) => merged.has(name))
    .map((name) => all.flatMap((layers) => layers.get(name) ?? []))
    .filter(({ length }) => length === experts.length);
}

type Sides = Pick<Layer, 'outputs' | 'inputs' | 'isTransposed'>;

export function asMatrix(layer: Sides, stored: Float32Array): Matrix<Float32Array> {
  const { outputs, inputs, isTransposed } = layer;
  return isTransposed
    ? transpose(matrixOf(inputs, outputs, stored))
    : matrixOf(outputs, inputs, stored);
}

export function asStored({ isTransposed }: Sides, matrix: AnyMatrix): Float32Array {
  const { data } = isTransposed ? transpose(matrix) : matrix;
  return data instanceof Float32Array ? data : new Float32Array(data);
}

/** Neighbouring patches are much alike, so more of one image add time and little else. */
const MOST_PATCHES_PER_EXAMPLE = 256;

/** What the layer's matrix multiplies, a row per token or patch: one matrix for each group. */
export function inputRows(layer: Layer, batch: Batch, input: HostTensor): Matrix<Float32Array>[] {
  if (!layer.isConvolution) return [rowsIn(batch, input, layer.inputs)];
  const examples = batch.indices.length;
  const patches = new Patches(
    layer.node,
    layer.shape,
    [examples, ...input.shape.slice(1)],
    examples * MOST_PATCHES_PER_EXAMPLE,
    batch.indices[0],
  );
  return Array.from({ length: layer.groups }, (_, group) =>
    patches.of(input.data as Float32Array, group),
  );
}
