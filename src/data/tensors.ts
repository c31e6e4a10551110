// Between plain numbers and the element types of files and model inputs.
import { decode, encode } from '../compute/codec';
import { byteLength, elementCount, type Dtype } from '../compute/dtypes';
import { allocateVector, bytesAt, CHUNK, floatsAt, withScratch } from '../compute/memory';
import { split, whole } from '../compute/spans';
import { bytesOf, ELEMENT_TYPES } from '../graph/elementTypes';
import type { HostTensor, Port } from '../graph/types';

export type Numbers =
  | Float32Array
  | Float64Array
  | Int32Array
  | Uint32Array
  | Int16Array
  | Uint16Array
  | Int8Array
  | Uint8Array;

/** The size of an axis, if the model fixes it. */
export function fixedSize({ shape }: Port, axis: number): number | undefined {
  const size = shape?.at(axis);
  return typeof size === 'number' ? size : undefined;
}

export function takesFloats({ type }: Port): boolean {
  return type.startsWith('float');
}

/** The values in the type that the input takes; zeros if none are given. */
export function tensorFor({ type }: Port, shape: number[], values?: Numbers): HostTensor {
  const { Data, dtype } = ELEMENT_TYPES[type];
  if (type === 'float32' && values instanceof Float32Array) return { type, shape, data: values };
  const data = new Data(new ArrayBuffer(byteLength(dtype, elementCount(shape))));
  if (!values) return { type, shape, data };
  if (data instanceof BigInt64Array || data instanceof BigUint64Array) {
    for (let index = 0; index < values.length; index++) data[index] = BigInt(values[index]);
  } else if (type === 'float16') {
    withScratch(() => {
      const [floats, halves] = [allocateVector(), allocateVector()];
      for (const { start, count } of split(whole(values.length), CHUNK)) {
        floatsAt(floats, CHUNK).set(values.subarray(start, start + count));
        encode('F16', halves, floats, count);
        bytesOf({ data }).set(bytesAt(halves, count * 2), start * 2);
      }
    });
  } else data.set(values);
  return { type, shape, data };
}

/** Little-endian elements of whole bytes each, as numbers. */
export function numbersOf(dtype: Dtype, bytes: Uint8Array): Numbers {
  const native = Object.values(ELEMENT_TYPES).find((info) => info.dtype === dtype);
  if (native && dtype !== 'F16') {
    // A copy, because a view must be aligned.
    const data = new native.Data(new Uint8Array(bytes).buffer);
    const isWide = data instanceof BigInt64Array || data instanceof BigUint64Array;
    return isWide ? Float64Array.from<bigint>(data, Number) : data;
  }
  const width = byteLength(dtype, 1);
  const values = new Float32Array(bytes.length / width);
  withScratch(() => {
    const [stored, floats] = [allocateVector(), allocateVector()];
    for (const { start, count } of split(whole(values.length), CHUNK)) {
      bytesAt(stored, count * width).set(bytes.subarray(start * width, (start + count) * width));
      decode(dtype, floats, stored, count);
      values.set(floatsAt(floats, count), start);
    }
  });
  return values;
}
