// One expert's share of a tensor, which may hold the experts of a whole layer.
import type { TensorReader } from '../../checkpoint/reader';
import type { Tensor, TensorSource } from '../../checkpoint/types';
import type { Pointer } from '../../compute/kernels';
import { allocateVector, floatsAt, withScratch } from '../../compute/memory';
import type { Span } from '../../compute/spans';

/** The four-bit values of MXFP4 share a power of two in blocks of this many. */
export const MXFP4_BLOCK = 32;

/** Plain data, so it can be sent to a thread. */
export interface Piece {
  source: TensorSource;
  start: number;
  /** For MXFP4. */
  scales?: TensorSource;
}

export function wholePiece(tensor: Tensor): Piece {
  return { source: tensor.source(), start: 0 };
}

/** Both tensors are stored as plain bytes. */
export function mxfp4Piece(blocks: Tensor, scales: Tensor): Piece {
  return {
    source: { ...blocks.source(), dtype: 'F4', count: 2 * blocks.count },
    start: 0,
    scales: { ...scales.source(), dtype: 'F8_E8M0' },
  };
}

/** In MXFP4, the span must be of whole blocks. */
export function readPiece(reader: TensorReader, piece: Piece, span: Span, out: Pointer): Pointer {
  const { source, scales } = piece;
  const [start, count] = [piece.start + span.start, span.count];
  reader.read(source, { start, count }, out);
  if (!scales) return out;
  return withScratch(() => {
    const blocks = { start: start / MXFP4_BLOCK, count: count / MXFP4_BLOCK };
    const decoded = reader.read(scales, blocks, allocateVector(blocks.count));
    const [factors, values] = [floatsAt(decoded, blocks.count), floatsAt(out, count)];
    for (let block = 0, at = 0; block < blocks.count; block++)
      for (const end = at + MXFP4_BLOCK; at < end; at++) values[at] *= factors[block];
    return out;
  });
}
