// Random numbers that depend only on the seed, the tensor's name, the expert and the element.
import { createHash } from 'node:crypto';
import type { Pointer } from '../../../compute/kernels';
import { allocate, allocateVector, padded } from '../../../compute/memory';
import type { Span } from '../../../compute/spans';
import { LOT_BLOCK, sparseKernels, type Key } from '../../../compute/sparseKernels';
import type { TensorFacts } from '../define';

/** Two independent streams: one decides who survives, the other whom an element is compared with. */
export function keysOf({ seed, name }: TensorFacts, expert: number): { lots: Key; rivals: Key } {
  const digest = createHash('sha256').update(`${seed} ${expert} ${name}`).digest();
  const keyAt = (byte: number): Key => [digest.readInt32LE(byte), digest.readInt32LE(byte + 4)];
  return { lots: keyAt(0), rivals: keyAt(8) };
}

/** A uint32 for each element. */
export function drawWords(key: Key, { start, count }: Span): Pointer {
  const words = allocateVector(count);
  sparseKernels.drawWords(words, start, count, ...key);
  return words;
}

/** A uint16 for each element and its padding. */
export function drawLots(key: Key, { start, count }: Span): Pointer {
  const skipped = start % LOT_BLOCK;
  const blocks = Math.ceil((skipped + padded(count)) / LOT_BLOCK);
  const lots = allocate(2 * LOT_BLOCK * blocks);
  sparseKernels.drawLots(lots, (start - skipped) / LOT_BLOCK, blocks, ...key);
  return lots + 2 * skipped;
}

/** The number that a lot is below with this probability. */
export function lotLimit(probability: number): number {
  return Math.max(1, Math.round(probability * 2 ** 16));
}
