// IDX, the format of MNIST and Fashion-MNIST.
import { basename, dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { isFile, readWhole } from '../../checkpoint/files';
import { expansionLimit, limitError, LIMITS } from '../../checkpoint/limits';
import { elementCount } from '../../compute/dtypes';
import { InputError, messageOf } from '../../protocol/errors';
import { formatInteger, formatList, formatShape, plural } from '../../protocol/format';
import { resolveLabels } from '../labels';
import { emptyError } from '../textFile';
import type { Reading } from '../types';
import type { PictureSet } from './types';

export const IDX_NAME = /(idx\d[-._]ubyte|\.idx\d?|-ubyte)(\.gz)?$/i;
const UNSIGNED_BYTE = 0x08;

export function isGzip(head: Uint8Array): boolean {
  return head[0] === 0x1f && head[1] === 0x8b;
}

export function isIdx(head: Uint8Array): boolean {
  return (
    head[0] === 0 &&
    head[1] === 0 &&
    head[2] >= UNSIGNED_BYTE &&
    head[2] <= 0x0e &&
    head[3] >= 1 &&
    head[3] <= 4
  );
}

function readIdx(path: string): { shape: number[]; data: Uint8Array } {
  const damaged = (problem: string): InputError =>
    new InputError(path, problem, 'Download or save it again.');
  let bytes = readWhole(path, LIMITS.packedBytes);
  const limit = expansionLimit(bytes.length);
  try {
    // Browsers unpack such files and keep the name, so the name does not tell.
    if (isGzip(bytes))
      bytes = gunzipSync(bytes, { maxOutputLength: limit.most, chunkSize: 1 << 20 });
  } catch (error) {
    if (error instanceof RangeError) throw limitError(path, limit);
    throw damaged(`It cannot be unpacked (${messageOf(error)}).`);
  }
  const start = 4 + 4 * bytes[3];
  if (!isIdx(bytes) || bytes.length < start)
    throw new InputError(
      path,
      'This is not an IDX file.',
      'Only IDX files are read packed; unpack any other data first.',
    );
  if (bytes[2] !== UNSIGNED_BYTE)
    throw new InputError(
      path,
      'Its elements are not unsigned bytes.',
      'Save the arrays as an .npz file.',
    );
  const shape = Array.from({ length: bytes[3] }, (_, axis) => bytes.readUInt32BE(4 + 4 * axis));
  const data = bytes.subarray(start);
  if (data.length !== elementCount(shape))
    throw damaged(
      `Its header says ${formatShape(shape)}, and it has ${formatInteger(data.length)} bytes of data.`,
    );
  if (data.length === 0) throw emptyError(path);
  return { shape, data };
}

/** Of the files in a folder, the IDX images: the only ones, or else the test split. */
export function idxImagesAmong({ path, notes }: Reading, names: string[]): string | undefined {
  const all = names.filter((name) => IDX_NAME.test(name) && !/label|idx1/i.test(name));
  const distinct = all.filter((name) => !all.includes(`${name}.gz`));
  if (distinct.length <= 1) return distinct.length === 1 ? join(path, distinct[0]) : undefined;
  const tests = distinct.filter((name) => /t10k|test/i.test(name));
  if (tests.length !== 1)
    throw new InputError(
      path,
      `It has several sets of images: ${formatList(distinct)}.`,
      'Name one of those files.',
    );
  notes.push(`Of the ${distinct.length} sets of images in the folder, ${tests[0]} is used.`);
  return join(path, tests[0]);
}

function labelsBeside(images: string): string | undefined {
  const name = basename(images).replace(/\.gz$/i, '');
  const renamed = name.replace(
    /image/i,
    (word) => ({ Image: 'Label', IMAGE: 'LABEL' })[word] ?? 'label',
  );
  const candidates = [renamed.replace(/(idx)[34]/i, (_, idx: string) => `${idx}1`), renamed].filter(
    (other) => other !== name,
  );
  return candidates
    .flatMap((other) => [other, `${other}.gz`])
    .map((other) => join(dirname(images), other))
    .find(isFile);
}

export function idxPictures(reading: Reading, path: string): PictureSet {
  const { shape, data } = readIdx(path);
  const [size, height, width, stride = 1] = shape;
  if (shape.length < 3 || stride > 4)
    throw new InputError(
      path,
      `It holds an array of ${formatShape(shape)}, not images.`,
      'Name the images file; the labels beside it are found.',
    );
  const labelsPath = labelsBeside(path);
  let labels: Int32Array | undefined;
  if (labelsPath) {
    const stored = readIdx(labelsPath);
    if (stored.data.length !== size)
      throw new InputError(
        labelsPath,
        `It has ${plural(stored.data.length, 'label')} for ${plural(size, 'image')}.`,
        'Use the labels file of the same split.',
      );
    labels = resolveLabels(
      { ...reading, path: labelsPath },
      stored.data,
      (index) => `Image ${index + 1}`,
    );
  } else
    reading.notes.push(
      `There is no labels file beside ${basename(path)}, so the images are unlabelled.`,
    );
  const bytes = height * width * stride;
  return {
    files: labelsPath ? [path, labelsPath] : [path],
    size,
    labels,
    describe: (index) => `Image ${index + 1}`,
    read: (index) => ({
      width,
      height,
      stride,
      data: data.subarray(index * bytes, (index + 1) * bytes),
    }),
  };
}
