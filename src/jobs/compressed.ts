// How small files get with gzip, which is the only place where scattered zeros save space.
import { statSync } from 'node:fs';
import { promisify } from 'node:util';
import { deflateRaw } from 'node:zlib';
import { withFile } from '../checkpoint/files';
import { mapConcurrently, type Context } from '../compute/context';
import { sum } from '../compute/numbers';
import { split, whole } from '../compute/spans';
import { spread } from '../evaluate/samples';

const [BLOCK, MOST_BLOCKS] = [1e6, 64];

/** Larger files are estimated from evenly spread blocks. */
export async function compressedBytes(files: string[], context: Context): Promise<number> {
  const blocks = files.flatMap((path) =>
    [...split(whole(statSync(path).size), BLOCK)].map((block) => ({ path, ...block })),
  );
  const taken = spread(blocks, MOST_BLOCKS);
  const sizes = await mapConcurrently(context, taken, async ({ path, start, count }) => {
    const bytes = withFile(path, (file) => file.read(start, count));
    return (await promisify(deflateRaw)(bytes)).length;
  });
  const bytesIn = (some: typeof blocks): number => sum(some.map(({ count }) => count));
  return Math.round((sum(sizes) * bytesIn(blocks)) / bytesIn(taken));
}
