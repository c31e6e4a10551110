import type { Pointer } from '../../compute/kernels';
import type { Span } from '../../compute/spans';
import type { TensorReader } from '../reader';

export interface GatheredRows {
  kind: 'gathered';
}

export function readGathered(
  _reader: TensorReader,
  _derived: GatheredRows,
  _span: Span,
  _out: Pointer,
): void {
  throw new Error('Not written yet.');
}
