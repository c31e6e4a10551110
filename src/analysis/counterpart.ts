// Puts a float tensor into the form that its quantized counterpart had before it was rounded,
// so that the difference between the two is the quantization's alone. Likewise for removed channels.
import { selectFrom, selectionsIn, shapeAfter } from '../checkpoint/narrowing';
import { multiplied, readVector, turned } from '../checkpoint/quantized/views';
import type { Checkpoint, Tensor, TensorSource } from '../checkpoint/types';
import { alongAxis } from '../compute/blocks';
import { elementCount, isFloat } from '../compute/dtypes';
import { bytesOf } from '../graph/elementTypes';
import { readFloats } from '../graph/weights';

export interface Placed {
  tensor: Tensor;
  model: Checkpoint;
}

/** Undefined unless `like` took on a BatchNorm that this model still has on its own. */
export function withBatchNormOf({ tensor, model }: Placed, like: Tensor): Tensor | undefined {
  const { recorded, channelAxis: axis, shape } = like;
  const batchNorm = recorded?.batchNorm;
  if (!batchNorm || tensor.recorded?.batchNorm || axis === null) return undefined;
  const [scale, variance] = [batchNorm.scale, batchNorm.variance]
    .map((name) => model.byName.get(name))
    .map((found) => (found?.count === shape[axis] && isFloat(found.dtype) ? found : undefined));
  if (!scale || !variance) return undefined;
  return multiplied(tensor, () => {
    const variances = readVector(variance);
    const factors = readVector(scale).map(
      (value, channel) => value / Math.sqrt(variances[channel] + batchNorm.epsilon),
    );
    return alongAxis(shape, axis, factors);
  });
}

const BATCH_NORM_PARTS = ['bias', 'running_mean', 'num_batches_tracked'];

/** The names of the tensors that folding left without a counterpart, each with the reason. */
export function absorbedBy({ name, recorded }: Tensor): [name: string, reason: string][] {
  if (!recorded?.batchNorm) return [];
  const { scale, variance } = recorded.batchNorm;
  const beside = (weight: string, part: string): string => weight.replace(/(weight|gamma)$/, part);
  const biases = [`${name}_folded_bias`, beside(name, 'bias')];
  const norm = [scale, variance, ...BATCH_NORM_PARTS.map((part) => beside(scale, part))];
  return [
    ...biases.map((bias): [string, string] => [bias, 'the bias took on a BatchNorm']),
    ...norm.map((part): [string, string] => [part, `folded into ${name}`]),
  ];
}

/** Older versions of onnxruntime turn a Gemm's weight for a MatMul, and keep its name. */
export function turnedLike({ tensor, model }: Placed, like: Placed): Tensor {
  const wasTurned =
    model.format === 'onnx' &&
    like.model.format === 'onnx' &&
    tensor.quantized &&
    !tensor.recorded &&
    tensor.shape.length === 2 &&
    tensor.channelAxis === 1 &&
    like.tensor.channelAxis === 0 &&
    tensor.shape.join() === like.tensor.shape.toReversed().join();
  return wasTurned ? turned(tensor) : tensor;
}

/** The model with only the channels that `like` kept of it. Undefined unless `like` was narrowed from one of its shapes. */
export function narrowedLike(model: Checkpoint, like: Checkpoint): Checkpoint | undefined {
  const recorded = selectionsIn(like);
  const tensors = model.tensors.map((tensor): Tensor => {
    const { name } = tensor;
    const own = recorded.get(name);
    if (!own || own.shape.join() !== tensor.shape.join() || !isFloat(tensor.dtype)) return tensor;
    const shape = shapeAfter(own.shape, own.selections);
    const count = elementCount(shape);
    const source = (): TensorSource => ({
      tensor: name,
      path: model.path,
      dtype: 'F32',
      count,
      storage: {
        bytes: bytesOf({ data: selectFrom(readFloats(tensor), own.shape, own.selections) }),
      },
    });
    return { ...tensor, dtype: 'F32', shape, count, bytes: 4 * count, source };
  });
  if (tensors.every((tensor, at) => tensor === model.tensors[at])) return undefined;
  return { ...model, tensors, byName: new Map(tensors.map((tensor) => [tensor.name, tensor])) };
}
