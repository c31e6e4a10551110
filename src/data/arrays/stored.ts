// Named arrays in .npz and .safetensors files.
import { changedError, readWhole, withFile } from '../../checkpoint/files';
import { checkTensorLimits, LIMITS } from '../../checkpoint/limits';
import { readHeader } from '../../checkpoint/safetensors/header';
import {
  byteLength,
  dtypeInfo,
  elementCount,
  isNumeric,
  isSafetensorsDtype,
  type Dtype,
} from '../../compute/dtypes';
import { InputError, messageOf } from '../../protocol/errors';
import { numbersOf, type Numbers } from '../tensors';
import { unzip } from './zip';

export interface StoredArray {
  name: string;
  dtype: Dtype;
  shape: number[];
  /** `count` elements from `start`, in row-major order. */
  read(start: number, count: number): Numbers;
}

function notNumbers(path: string, name: string, type: string): InputError {
  return new InputError(
    path,
    `The array "${name}" holds ${type}, not plain numbers.`,
    'Save integer or float arrays, with the same shape for every example.',
  );
}

/** Rows stay in the file until they are asked for. */
export function safetensorsArrays(path: string): StoredArray[] {
  const { entries, stamp } = readHeader(path);
  return entries.map(({ name, dtype, shape, offset }) => ({
    name,
    dtype,
    shape,
    read: (start, count) => {
      if (!isNumeric(dtype) || dtypeInfo(dtype).bits < 8) throw notNumbers(path, name, dtype);
      const bytes = withFile(path, (file) => {
        if (file.stamp !== stamp) throw changedError(path);
        return file.read(offset + byteLength(dtype, start), byteLength(dtype, count));
      });
      return numbersOf(dtype, bytes);
    },
  }));
}

/** NumPy saves a transposed array with its first axis varying fastest. */
function inRowOrder(bytes: Uint8Array, shape: number[], width: number): Uint8Array {
  const out = new Uint8Array(bytes.length);
  const strides = shape.map((_, axis) => elementCount(shape.slice(axis + 1)));
  for (let from = 0; from * width < bytes.length; from++) {
    let to = 0;
    for (let axis = 0, rest = from; axis < shape.length; rest = Math.floor(rest / shape[axis++]))
      to += (rest % shape[axis]) * strides[axis];
    for (let byte = 0; byte < width; byte++) out[to * width + byte] = bytes[from * width + byte];
  }
  return out;
}

/** NumPy itself reads no more than 10,000 bytes of one unless told to. */
const LARGEST_NPY_HEADER = 20_000;

function parseNpy(path: string, name: string, contents: Uint8Array): StoredArray {
  const file = Buffer.from(contents.buffer, contents.byteOffset, contents.length);
  const damaged = new InputError(
    path,
    `"${name}" in it is not a whole NumPy array.`,
    'Save it again with numpy.savez.',
  );
  if (file.length < 12 || file.toString('latin1', 0, 6) !== '\x93NUMPY') throw damaged;
  const lengthBytes = file[6] === 1 ? 2 : 4;
  const start = 8 + lengthBytes + file.readUIntLE(8, lengthBytes);
  if (start > LARGEST_NPY_HEADER) throw damaged;
  const header = file.toString('latin1', 8 + lengthBytes, start);
  const sizes = /'shape':\s*\(([^)]*)\)/.exec(header)?.[1];
  if (sizes === undefined) throw damaged;
  const shape = (sizes.match(/\d+/g) ?? []).map(Number);
  checkTensorLimits(path, name, shape.length);
  const [, order, kind = '', size] = /'descr':\s*'([<>|=])(\w)(\d*)/.exec(header) ?? [];
  const width = Number(size);
  const dtype = kind === 'b' ? 'BOOL' : `${kind.toUpperCase()}${width * 8}`;
  if (!/^[bfiu]$/.test(kind) || !isSafetensorsDtype(dtype)) {
    // Objects are pickled, and a pickle is never opened. An array that no input needs does no harm.
    const read = (): never => {
      throw notNumbers(path, name, kind === 'O' ? 'pickled Python objects' : 'text or records');
    };
    return { name, dtype: 'U8', shape, read };
  }
  let bytes: Uint8Array = file.subarray(start);
  if (bytes.length !== elementCount(shape) * width) throw damaged;
  if (order === '>')
    for (let at = 0; at < bytes.length; at += width) bytes.subarray(at, at + width).reverse();
  if (/'fortran_order':\s*True/.test(header)) bytes = inRowOrder(bytes, shape, width);
  return {
    name,
    dtype,
    shape,
    read: (first, count) =>
      numbersOf(dtype, bytes.subarray(first * width, (first + count) * width)),
  };
}

export async function npzArrays(path: string): Promise<StoredArray[]> {
  const members = await unzip(path, readWhole(path, LIMITS.packedBytes)).catch((error: unknown) => {
    if (error instanceof InputError) throw error;
    throw new InputError(
      path,
      `It is not a whole .npz file (${messageOf(error)}).`,
      'Save it again with numpy.savez.',
    );
  });
  return members.map(([name, contents]) => parseNpy(path, name.replace(/\.npy$/, ''), contents));
}
