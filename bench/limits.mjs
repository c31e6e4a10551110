// node bench/limits.mjs, after `npm run build`: how soon, and in how much memory, each bomb is refused.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { BOMBS } from './bombs.mjs';
import { hardware, timeRefusal } from './measure.mjs';
import { CACHE } from './models.mjs';
import { markdownTable } from './page.mjs';
import { memory, time } from './speed.mjs';

const folder = join(CACHE, 'bomb');
const rows = BOMBS.map(({ title, plant }) => {
  rmSync(folder, { recursive: true, force: true });
  const { seconds, megabytes } = timeRefusal(...plant(folder));
  const met = seconds < 1 && megabytes < 1000;
  if (!met) process.exitCode = 1;
  return [title, time(seconds), memory(megabytes), met ? '' : '**missed**'];
});
rmSync(folder, { recursive: true });
console.log(
  `${hardware()}\n\n${markdownTable(['File', 'Whole process', 'Memory', 'Under 1 s and 1 GB'], rows)}`,
);
