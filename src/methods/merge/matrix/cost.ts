// What solving a matrix takes, known from its shape alone.
import { totalmem } from 'node:os';
import { InputError } from '../../../protocol/errors';
import { formatBytes, formatShape } from '../../../protocol/format';
import type { PlacedShape } from './layers';

export interface Cost {
  multiplications: number;
  /** At the peak. */
  bytes: number;
}

/** Of a symmetric eigendecomposition, per cube of its side. */
export const EIGEN_MULTIPLICATIONS = 2.5;

export function machineMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

export function checkMemory(tensor: PlacedShape, { bytes }: Cost, memory = machineMemory()): void {
  if (bytes <= memory) return;
  throw new InputError(
    `Tensor "${tensor.name}"`,
    `Solving this ${formatShape(tensor.shape)} matrix takes about ${formatBytes(bytes)} of memory, and this machine has ${formatBytes(memory)}.`,
    'Merge fewer experts, or use a method that streams, such as ties.',
  );
}
