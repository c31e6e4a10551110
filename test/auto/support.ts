import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { sample } from '../support/quantize';
import { scratch, writeFile } from '../support/scratch';

/** The first examples of one of the sample's tasks. */
export function fewImages(name, count = 48) {
  const folder = scratch();
  const [images] = [
    ['images-idx3', 16, 784],
    ['labels-idx1', 8, 1],
  ].map(([kind, header, each]) => {
    const whole = gunzipSync(readFileSync(join(sample(name).model, `test-${kind}-ubyte.gz`)));
    const bytes = whole.subarray(0, header + count * each);
    bytes.writeUInt32BE(count, 4);
    return writeFile(join(folder, `test-${kind}-ubyte`), bytes);
  });
  return images;
}
