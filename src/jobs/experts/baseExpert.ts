// What a layer's experts are measured from.
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { canEncode } from '../../compute/codec';
import { InputError } from '../../protocol/errors';
import type { ExpertLayer } from '../../protocol/experts';
import { formatShape } from '../../protocol/format';
import { denseName, partsOf, type Part, type SparseLayer } from './find';
import { wholePiece, type Piece } from './pieces';

export interface LayerBase {
  kind: ExpertLayer['baseExpert'];
  /** By the name of the part. Empty for zero. */
  pieces: Map<string, Piece>;
}

const SHARED_MODULES = ['shared_expert', 'shared_experts'];
const DENSE_MODULES = ['mlp', 'DenseReluDense', 'feed_forward'];

/** The tensor of a part in the first of these modules that has it. */
function tensorIn({ byName }: Checkpoint, modules: string[], part: Part): Tensor | undefined {
  const mixtralNames = ['w1', 'w2', 'w3']
    .map((matrix) => part.name.replace(/^[^.]+/, matrix))
    .filter((name) => denseName(name) === part.name);
  const names = modules.flatMap((module) =>
    [part.name, ...mixtralNames].map((name) => `${module}.${name}`),
  );
  return names.map((name) => byName.get(name)).find((tensor) => tensor !== undefined);
}

function fits(tensor: Tensor | undefined, part: Part): tensor is Tensor {
  return tensor?.shape.join() === part.shape.join() && canEncode(tensor.dtype);
}

export function sharedTensor(
  model: Checkpoint,
  layer: SparseLayer,
  part: Part,
): Tensor | undefined {
  const modules = SHARED_MODULES.map((module) => `${layer.name}.${module}`);
  return tensorIn(model, modules, part);
}

export const ZERO_BASE: LayerBase = { kind: 'zero', pieces: new Map() };

/** Zero if the layer has no shared expert of the same shape. */
export function sharedBase(model: Checkpoint, layer: SparseLayer): LayerBase {
  const pieces = new Map<string, Piece>();
  for (const part of partsOf(layer)) {
    const tensor = sharedTensor(model, layer, part);
    if (!layer.plain || !fits(tensor, part)) return ZERO_BASE;
    pieces.set(part.name, wholePiece(tensor));
  }
  return { kind: 'shared', pieces };
}

export function denseBase(dense: Checkpoint, layer: SparseLayer): LayerBase {
  const refusal = (problem: string): InputError =>
    new InputError(
      dense.path,
      problem,
      'Name the dense model whose layers were copied to make the experts, or no base.',
    );
  if (!layer.plain)
    throw refusal(`The experts of "${layer.name}" are not stored as a dense layer's matrices are.`);
  // A model saved without its head lacks the prefix.
  const bare = layer.name.replace(/^model\./, '');
  const modules = [layer.name, bare, `model.${bare}`].flatMap((name) => [
    name,
    ...DENSE_MODULES.map((module) => name.replace(/[^.]+$/, module)),
  ]);
  const pieces = partsOf(layer).map((part): [string, Piece] => {
    const tensor = tensorIn(dense, modules, part);
    if (!tensor) throw refusal(`It has no dense ${part.name} for the layer "${layer.name}".`);
    const problem = `"${tensor.name}" is ${formatShape(tensor.shape)} ${tensor.dtype}, and the experts' are ${formatShape(part.shape)} floats.`;
    if (!fits(tensor, part)) throw refusal(problem);
    return [part.name, wholePiece(tensor)];
  });
  return { kind: 'dense', pieces: new Map(pieces) };
}
