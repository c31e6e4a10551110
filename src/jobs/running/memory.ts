import type { Checkpoint } from '../../checkpoint/types';
import { availableMemory, memoryLimit } from '../../compute/machine';
import { sum } from '../../compute/numbers';
import { InputError } from '../../protocol/errors';
import { formatBytes } from '../../protocol/format';

/** How many float32 copies of the weights each kind of work holds at its peak. */
export const COPIES = {
  /** Ours, the runtime's, and the matrices that it packs. */
  running: 3,
  /** One model running while the next is loaded. */
  comparing: 4,
  /** A merged candidate beside those. */
  tuning: 5,
  /** The weights twice, their gradients, and the sums of squares. */
  fisher: 6,
  /** The weights twice, their change and its gradient, the optimiser's two moments, and a penalty. */
  training: 8,
};

function bytesNeeded({ tensors, quantization }: Checkpoint, copies: number): number {
  return copies * sum(tensors.map(({ count, bytes }) => (quantization ? bytes : count * 4)));
}

export function fitsInMemory(model: Checkpoint, copies: number): boolean {
  return bytesNeeded(model, copies) <= availableMemory();
}

export function checkMemory(model: Checkpoint, copies: number): void {
  if (fitsInMemory(model, copies)) return;
  const [{ path }, needed] = [model, bytesNeeded(model, copies)];
  const problem = `Running it needs about ${formatBytes(needed)} of memory, and ${formatBytes(availableMemory())} is available.`;
  throw new InputError(
    path,
    problem,
    `${needed > memoryLimit() ? 'Raise the memory limit' : 'Use a larger machine'}. Inspecting and merging without data need no such memory.`,
  );
}

/** For what a method holds besides the weights. */
export function checkRoom(path: string, bytes = 0): void {
  if (bytes > availableMemory())
    throw new InputError(
      path,
      `Training on that many examples needs about ${formatBytes(bytes)} of memory, and ${formatBytes(availableMemory())} is available.`,
      'Learn from fewer examples, or in smaller batches.',
    );
}
