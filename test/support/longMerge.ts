// A merge with many seconds of work in it, so that a test can interrupt it. Its files are holes.
import { readdirSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { vi } from 'vitest';
import { framed } from './safetensors';
import { scratch, writeFile } from './scratch';

const WEIGHTS = 2 ** 27;
const EXPERTS = 48;

export function longMerge() {
  const header = framed({ w: { dtype: 'BF16', shape: [WEIGHTS], data_offsets: [0, 2 * WEIGHTS] } });
  const base = writeFile(join(scratch(), 'zeros.safetensors'), header);
  truncateSync(base, header.length + 2 * WEIGHTS);
  return { method: 'median', base, experts: Array(EXPERTS).fill({ model: base }) };
}

export function untilWriting(folder) {
  const isStaging = (name) => name.startsWith('.weightsmith-partial');
  return vi.waitUntil(() => readdirSync(folder).some(isStaging), { timeout: 60_000, interval: 5 });
}
