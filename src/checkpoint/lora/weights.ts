import type { Pointer } from '../../compute/kernels';
import type { Span } from '../../compute/spans';
import type { TensorReader } from '../reader';

export interface AdaptedWeights {
  kind: 'adapted';
}

export function readAdapted(
  _reader: TensorReader,
  _derived: AdaptedWeights,
  _span: Span,
  _out: Pointer,
): void {
  throw new Error('Not written yet.');
}
