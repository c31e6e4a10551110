// Where the correction goes: the final features, and the linear layer that takes it in.
import type { Entry } from '../../../../checkpoint/parts';
import { matrixOf, multiply, type Matrix } from '../../../../compute/linalg';
import { blockBetween } from '../../../../graph/cutting';
import type { Value } from '../../../../graph/types';
import { CARRIERS } from '../../../../graph/wiring';
import { InputError } from '../../../../protocol/errors';
import { type LateReader } from '../activations';
import { headOf } from '../heads';
import { asMatrix, asStored, layersOf, type Layer } from '../layers';
import { type Expert, type Lesson, type Studio } from '../lesson';

/** The features, and the layer that takes the correction: their reader, or else their maker. */
export interface Seam {
  features: Value;
  width: number;
  layer: Layer;
  reads: boolean;
}

function seamOf({ merged }: Lesson, expert: Expert): Seam {
  const head = headOf(expert, (name) => merged.has(name));
  if (head)
    return { features: head.block.input, width: head.layer.inputs, layer: head.layer, reads: true };
  const [{ name: features }] = expert.graph.outputs;
  const layer = layersOf(expert).at(-1);
  const after = layer && blockBetween(expert.graph, layer.output, features).piece.nodes;
  const isLast = after?.every(
    ({ op, inputs }) =>
      [...CARRIERS, 'Concat'].includes(op) || (op === 'Add' && inputs.includes(layer?.bias ?? '')),
  );
  if (layer && isLast && merged.has(layer.name) && !layer.isConvolution)
    return { features, width: layer.outputs, layer, reads: false };
  throw new InputError(
    expert.path,
    'No linear layer of its own reads or makes its final features, so a correction has nowhere to go.',
    'ReACT is for classifiers, and for encoders that end in a projection.',
  );
}

/** Each expert's. They have one width, and either all lie in a merged layer or none does. */
export function seamsOf(lesson: Lesson): { seams: Seam[]; width: number; isShared: boolean } {
  const { experts, merged } = lesson;
  const seams = experts.map((expert) => seamOf(lesson, expert));
  const [{ width }] = seams;
  const isShared = merged.has(seams[0].layer.name);
  const odd = seams.findIndex(
    (seam) => seam.width !== width || merged.has(seam.layer.name) !== isShared,
  );
  if (odd >= 0)
    throw new InputError(
      experts[odd].path,
      `Its head does not read the same features as that of ${experts[0].name}.`,
      'Merge experts of one kind, or name their heads with heads=<module>.',
    );
  return { seams, width, isShared };
}

export async function folded(
  { context }: Studio,
  { layer, reads }: Seam,
  matrix: Matrix,
  read: LateReader,
): Promise<[string, Entry][]> {
  const weights = asMatrix(layer, await read(layer.name));
  const product = await (reads
    ? multiply(context, weights, matrix)
    : multiply(context, matrix, weights));
  const entries: [string, Entry][] = [
    [layer.name, { shape: layer.shape, values: asStored(layer, product) }],
  ];
  if (reads || layer.bias === undefined) return entries;
  const bias = await multiply(context, matrix, matrixOf(matrix.rows, 1, await read(layer.bias)));
  return [...entries, [layer.bias, { shape: [matrix.rows], values: new Float32Array(bias.data) }]];
}
