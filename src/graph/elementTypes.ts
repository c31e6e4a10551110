import type { Dtype } from '../compute/dtypes';
import type { ElementType, HostTensor, TypedData } from './types';

interface ElementInfo {
  /** ONNX's `data_type`, which is also what Cast's `to` takes. */
  code: number;
  dtype: Dtype;
  Data: new (buffer: ArrayBuffer) => TypedData;
}

export const ELEMENT_TYPES: Record<ElementType, ElementInfo> = {
  float32: { code: 1, dtype: 'F32', Data: Float32Array },
  uint8: { code: 2, dtype: 'U8', Data: Uint8Array },
  int8: { code: 3, dtype: 'I8', Data: Int8Array },
  uint16: { code: 4, dtype: 'U16', Data: Uint16Array },
  int16: { code: 5, dtype: 'I16', Data: Int16Array },
  int32: { code: 6, dtype: 'I32', Data: Int32Array },
  int64: { code: 7, dtype: 'I64', Data: BigInt64Array },
  bool: { code: 9, dtype: 'BOOL', Data: Uint8Array },
  float16: { code: 10, dtype: 'F16', Data: Uint16Array },
  float64: { code: 11, dtype: 'F64', Data: Float64Array },
  uint32: { code: 12, dtype: 'U32', Data: Uint32Array },
  uint64: { code: 13, dtype: 'U64', Data: BigUint64Array },
};

export function elementTypeOf(code: number): ElementType | undefined {
  return (Object.keys(ELEMENT_TYPES) as ElementType[]).find(
    (type) => ELEMENT_TYPES[type].code === code,
  );
}

export function bytesOf({ data }: Pick<HostTensor, 'data'>): Uint8Array<ArrayBuffer> {
  return new Uint8Array(data.buffer as ArrayBuffer, data.byteOffset, data.byteLength);
}
