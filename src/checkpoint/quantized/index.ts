import { canEncode } from '../../compute/codec';
import { isFloat } from '../../compute/dtypes';
import type { Checkpoint } from '../types';

/**
 * The checkpoint with float32 views, under their weights' names, in place of codes, scales and zero
 * points. It still counts as quantized if some codes could not be decoded, or a graph reads them.
 */
export function floatView(checkpoint: Checkpoint): Checkpoint {
  return checkpoint.floats ?? checkpoint;
}

/** What shows that a model holds codes rather than weights, if anything does. */
export function signOfQuantization({ quantization, tensors }: Checkpoint): string | undefined {
  const code = tensors.find(({ dtype }) => isFloat(dtype) && !canEncode(dtype));
  return quantization ?? (code && `"${code.name}" is ${code.dtype}`);
}
