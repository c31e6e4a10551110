// What the dense model consists of, worked out from headers alone.
import { signOfQuantization } from '../../checkpoint/quantized';
import type { Checkpoint, ModelConfig, Tensor, TensorShape } from '../../checkpoint/types';
import { sum } from '../../compute/numbers';
import { InputError } from '../../protocol/errors';
import { formatInteger, formatShape, plural } from '../../protocol/format';
import { sharedTensor } from './baseExpert';
import { partsOf, type Part, type SparseLayer } from './find';
import type { ExpertOptions } from './options';
import { denseFields, siblingOf, type Sibling } from './siblings';

/** A feed-forward matrix: blocks of hidden units, then units of zeros up to the common width. */
export interface JoinedMatrix extends TensorShape {
  /** The axis of the hidden units. */
  axis: 0 | 1;
  /** A part stands for the merge of its experts. */
  blocks: { from: Part | Tensor; factor: number }[];
  /** Absent for a layer that was dense already. */
  layer?: SparseLayer;
}

export interface DensePlan {
  modelType: string;
  fields: ModelConfig;
  joined: JoinedMatrix[];
  /** By their names in the output. */
  copied: Map<string, Tensor>;
  dropped: string[];
  notes: string[];
  warnings: string[];
}

const FEED_FORWARD = /\.mlp\.(gate_proj|up_proj|down_proj|wi|wo)\.weight$/;
const OUTPUT_MATRIX = /(^|\.)(down_proj|wo)\.weight$/;
/** Qwen2 multiplies its shared expert by a sigmoid of the token, for which this stands in. */
const HALF_OPEN = 0.5;

function hiddenAxis(name: string): 0 | 1 {
  return OUTPUT_MATRIX.test(name) ? 1 : 0;
}

function widthOf({ blocks, axis }: JoinedMatrix): number {
  return sum(blocks.map(({ from }) => from.shape[axis]));
}

function renamed(name: string, { module = 'mlp' }: Sibling): string {
  return name.replace(/\.(mlp|block_sparse_moe)\./, `.${module}.`);
}

function isGated({ byName }: Checkpoint, layer: SparseLayer): boolean {
  return byName.has(`${layer.name}.shared_expert_gate.weight`);
}

function joinedOf(
  model: Checkpoint,
  layer: SparseLayer,
  routedScale: number,
  keepShared: boolean,
): JoinedMatrix[] {
  return partsOf(layer).map((part) => {
    const axis = hiddenAxis(part.name);
    const shared = keepShared ? sharedTensor(model, layer, part) : undefined;
    const misfit = [part, ...(shared ? [shared] : [])].find(
      ({ shape }) => shape.length !== 2 || shape[1 - axis] !== part.shape[1 - axis],
    );
    if (misfit || !layer.plain || !FEED_FORWARD.test(`.mlp.${part.name}`)) {
      const { name, shape } = misfit ?? part;
      throw new InputError(
        model.path,
        `A dense layer has no place for ${name} (${formatShape(shape)}) of "${layer.name}".`,
        'Check that config.json belongs to these weights.',
      );
    }
    // Scaling the last matrix scales the expert's output.
    const [ownFactor, sharedFactor] =
      axis === 1 ? [routedScale, isGated(model, layer) ? HALF_OPEN : 1] : [1, 1];
    return {
      name: `${layer.name}.${part.name}`,
      dtype: part.experts[0].source.dtype,
      shape: part.shape,
      axis,
      blocks: [
        { from: part, factor: ownFactor },
        ...(shared ? [{ from: shared, factor: sharedFactor }] : []),
      ],
      layer,
    };
  });
}

function alreadyDense(tensor: Tensor): JoinedMatrix {
  const { name, dtype, shape } = tensor;
  return { name, dtype, shape, axis: hiddenAxis(name), blocks: [{ from: tensor, factor: 1 }] };
}

export function planDenseModel(
  model: Checkpoint,
  layers: SparseLayer[],
  options: ExpertOptions,
): DensePlan {
  const sibling = siblingOf(model);
  const quantization = signOfQuantization(model);
  if (quantization) {
    throw new InputError(
      model.path,
      `The model is quantized (${quantization}), so its other tensors cannot be copied into a float model.`,
      'Use it as it was before it was quantized, or leave out the output to get the report alone.',
    );
  }
  const config = model.config ?? {};
  const routedScale = options.routed_scale ?? sibling.routerTotal(config);
  const merged = layers.flatMap((layer) =>
    joinedOf(model, layer, routedScale ?? 1, options.keep_shared),
  );
  const used = new Set<Part | Tensor>([
    ...layers.flatMap(({ tensors }) => tensors),
    ...merged.flatMap(({ blocks }) => blocks.map(({ from }) => from)),
  ]);
  const rest = model.tensors.filter((tensor) => !used.has(tensor));
  const isInSparseLayer = ({ name }: Tensor): boolean =>
    layers.some((layer) => name.startsWith(`${layer.name}.`));
  const isFeedForward = ({ name, shape }: Tensor): boolean =>
    FEED_FORWARD.test(name) && shape.length === 2;
  const kept = rest.filter((tensor) => !isInSparseLayer(tensor));
  const matrices = [...merged, ...kept.filter(isFeedForward).map(alreadyDense)];
  const width = Math.max(...matrices.map(widthOf));

  const notes: string[] = [];
  const withShared = merged.find(({ blocks }) => blocks.length > 1)?.layer;
  if (withShared) {
    const gate = isGated(model, withShared) ? ', with their gate held half open' : '';
    notes.push(`The shared experts are kept as further hidden units${gate}.`);
  }
  const narrow = matrices.filter((matrix) => widthOf(matrix) < width).length;
  if (narrow > 0) {
    notes.push(
      `A dense model has one feed-forward width, so ${plural(narrow, 'matrix', 'matrices')} got hidden units of zeros, which change no output, up to ${formatInteger(width)}.`,
    );
  }
  if ((routedScale ?? 1) !== 1)
    notes.push(`The merged experts' outputs are multiplied by ${routedScale}.`);
  const unknownTotal =
    "This router's weights have another sum for each token, which a dense layer cannot follow. The merged expert counts with 1, which is probably too much; set routed_scale to the usual sum.";
  return {
    modelType: sibling.modelType,
    fields: denseFields(sibling, config, width),
    joined: matrices.map((matrix) => ({
      ...matrix,
      name: renamed(matrix.name, sibling),
      shape: matrix.shape.with(matrix.axis, width),
    })),
    copied: new Map(
      kept.flatMap((tensor) =>
        isFeedForward(tensor) ? [] : [[renamed(tensor.name, sibling), tensor]],
      ),
    ),
    dropped: rest.filter(isInSparseLayer).map(({ name }) => name),
    notes,
    warnings: routedScale === undefined ? [unknownTotal] : [],
  };
}

export function shapesOf({ joined, copied }: DensePlan): TensorShape[] {
  return [...[...copied].map(([name, { dtype, shape }]) => ({ name, dtype, shape })), ...joined];
}
