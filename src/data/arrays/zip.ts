// The members of a zip file, unpacked only as far as the limits allow.
import { buffer } from 'node:stream/consumers';
import { fromBufferPromise, type Entry } from 'yauzl';
import { checkLimit, expansionLimit, LIMITS } from '../../checkpoint/limits';

/** A member that unpacks to more than it declares is an error of the library's. */
export async function unzip(
  path: string,
  bytes: Buffer,
): Promise<[name: string, contents: Buffer][]> {
  const zip = await fromBufferPromise(bytes);
  checkLimit(path, zip.entryCount, LIMITS.arrays);
  const entries: Entry[] = [];
  for await (const entry of zip.eachEntry()) entries.push(entry);
  const declared = entries.reduce((total, { uncompressedSize }) => total + uncompressedSize, 0);
  checkLimit(path, declared, expansionLimit(bytes.length));
  const members: [string, Buffer][] = [];
  for (const entry of entries)
    members.push([entry.fileName, await buffer(await zip.openReadStreamPromise(entry))]);
  return members;
}
