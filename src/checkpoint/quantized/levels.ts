// Codes of 1 or 2 bits that name a level. Only our manifest tells them from other bytes.
import { elementCount } from '../../compute/dtypes';
import type { ManifestEntry } from '../manifest';
import type { Checkpoint } from '../types';
import type { Layout } from './layout';

/** An entry that does not fit its tensor gets none. */
export function layoutsOfLevels({ byName }: Checkpoint, entries: ManifestEntry[]): Layout[] {
  return entries.flatMap(({ name, codes = '', bits = 0, packed }) => {
    const stored = byName.get(codes);
    if (!packed || stored?.dtype !== 'U8' || ![1, 2].includes(bits)) return [];
    const { levels, shape, axis } = packed;
    const fits =
      levels.length === 2 ** bits &&
      shape.length > 1 &&
      axis in shape &&
      stored.count === Math.ceil((elementCount(shape) * bits) / 8);
    const packing = { bits, offset: 0, rowBits: bits * shape[shape.length - 1], levels };
    return fits
      ? {
          name,
          modulePath: name,
          shape,
          bits,
          channelAxis: axis,
          codes: { stored, packing },
          scales: [],
          transposed: false,
        }
      : [];
  });
}
