// What solving a matrix takes, known from its shape alone.
import { machineMemory, whoAllows } from '../../../compute/machine';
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

export function checkMemory(tensor: PlacedShape, { bytes }: Cost, memory = machineMemory()): void {
  if (bytes <= memory) return;
  throw new InputError(
    `Tensor "${tensor.name}"`,
    `Solving this ${formatShape(tensor.shape)} matrix takes about ${formatBytes(bytes)} of memory, and ${whoAllows(memory)} ${formatBytes(memory)}.`,
    'Merge fewer experts, or use a method that streams, such as ties.',
  );
}
