import type { Checkpoint } from '../types';

/**
 * The checkpoint with float32 views, under their weights' names, in place of codes, scales and zero
 * points. It still counts as quantized if some codes could not be decoded, or a graph reads them.
 */
export function floatView(checkpoint: Checkpoint): Checkpoint {
  return checkpoint.floats ?? checkpoint;
}
