// Between a dtype's stored bytes and the float32 that the kernels work in.
import { dtypeInfo, type Dtype } from './dtypes';
import { kernels, type Pointer } from './kernels';
import { bytesAt, floatsAt, vectorOf, withScratch } from './memory';

const tables = new Map<Dtype, Float32Array>();

/** The value of every code, for a type of at most 8 bits. */
function tableOf(dtype: Dtype): Float32Array | undefined {
  const { bits, value } = dtypeInfo(dtype);
  if (value && !tables.has(dtype)) {
    tables.set(
      dtype,
      Float32Array.from({ length: 1 << bits }, (_, code) => value(code)),
    );
  }
  return tables.get(dtype);
}

/** The elements of a type that JavaScript can read itself, exact up to 2^53. */
export function nativeValues(dtype: Dtype, source: Pointer, count: number): ArrayLike<number> {
  const { buffer } = kernels.memory;
  switch (dtype) {
    case 'F64':
      return new Float64Array(buffer, source, count);
    case 'F32':
      return new Float32Array(buffer, source, count);
    case 'I32':
      return new Int32Array(buffer, source, count);
    case 'U32':
      return new Uint32Array(buffer, source, count);
    case 'I16':
      return new Int16Array(buffer, source, count);
    case 'U16':
      return new Uint16Array(buffer, source, count);
    case 'I64':
    case 'U64': {
      const halves = new Uint32Array(buffer, source, count * 2);
      return new Float64Array(count).map((_, index) => {
        const high = halves[2 * index + 1];
        return (dtype === 'I64' ? high | 0 : high) * 2 ** 32 + halves[2 * index];
      });
    }
    default:
      throw new Error(`${dtype} has no numeric values.`);
  }
}

/** `firstBit` is where in the first byte the first element starts, for types under 8 bits. */
export function decode(
  dtype: Dtype,
  out: Pointer,
  source: Pointer,
  count: number,
  firstBit = 0,
): void {
  if (dtype === 'BF16') return kernels.decodeBf16(out, source, count);
  if (dtype === 'F16') return kernels.decodeF16(out, source, count);
  const table = tableOf(dtype);
  if (!table) return floatsAt(out, count).set(nativeValues(dtype, source, count));
  withScratch(() =>
    kernels.decodeTable(out, source, count, dtypeInfo(dtype).bits, firstBit, vectorOf(table)),
  );
}

/** Whether `encode` can write the type. The others only occur as codes and scales of quantized models. */
export function canEncode(dtype: Dtype): boolean {
  const { kind, bits } = dtypeInfo(dtype);
  return kind === 'float' && bits >= 8 && dtype !== 'F8_E8M0';
}

/**
 * Rounds to nearest, ties to even. Returns false if a finite value is too large for the type, but
 * for bfloat16: only masks of float32's extremes are, and they become infinite as in PyTorch.
 */
export function encode(dtype: Dtype, out: Pointer, values: Pointer, count: number): boolean {
  if (dtype === 'F16') return !kernels.encodeF16(out, values, count);
  if (dtype === 'BF16') kernels.encodeBf16(out, values, count);
  else if (dtype === 'F32') floatsAt(out, count).set(floatsAt(values, count));
  else if (dtype === 'F64')
    new Float64Array(kernels.memory.buffer, out, count).set(floatsAt(values, count));
  else return encodeFloat8(dtype, bytesAt(out, count), floatsAt(values, count));
  return true;
}

function encodeFloat8(dtype: Dtype, out: Uint8Array, values: Float32Array): boolean {
  const table = tableOf(dtype);
  if (!table || !canEncode(dtype)) throw new Error(`${dtype} cannot be written.`);
  const largest = table.subarray(0, 128).findLastIndex(Number.isFinite);
  // One step past the largest value, where rounding would go if the type went on.
  const beyond = 2 * table[largest] - table[largest - 1];
  const hasNegativeZero = table[128] === 0;
  for (let index = 0; index < values.length; index++) {
    const value = values[index];
    if (!Number.isFinite(value)) {
      const same = table.indexOf(value);
      out[index] = same >= 0 ? same : table.findLastIndex(Number.isNaN);
      continue;
    }
    // The positive codes are in ascending order, so bisect for the one just below.
    const magnitude = Math.abs(value);
    let code = 0;
    for (let step = 64; step > 0; step >>= 1) {
      if (code + step <= largest && table[code + step] <= magnitude) code += step;
    }
    const midpoint = (table[code] + (code === largest ? beyond : table[code + 1])) / 2;
    if (magnitude > midpoint || (magnitude === midpoint && code % 2 === 1)) code++;
    if (code > largest) return false;
    const negative = value < 0 || Object.is(value, -0);
    out[index] = negative && (code > 0 || hasNegativeZero) ? code + 128 : code;
  }
  return true;
}
