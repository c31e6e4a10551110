// How a quantized tensor's grid reads, the same in the terminal and in the editor.
import type { Quantized } from './model';

export function formatGrid({ bits, granularity, groupSize }: Quantized): string {
  return `${bits} bits ${granularity === 'group' ? `in groups of ${groupSize}` : `per ${granularity}`}`;
}
