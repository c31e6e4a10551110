// Puts a float tensor into the form that its quantized counterpart had before it was rounded,
// so that the difference between the two is the quantization's alone.
import { multiplied, readVector, turned } from '../checkpoint/quantized/views';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import { alongAxis } from '../compute/blocks';
import { isFloat } from '../compute/dtypes';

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
