/** A float of at most 8 bits, by its fields and by how it spends its special codes. */
interface SmallFloat {
  exponentBits: number;
  mantissaBits: number;
  bias: number;
  specials: 'ieee' | 'top-is-nan' | 'negative-zero-is-nan' | 'none';
}

interface DtypeInfo {
  bits: number;
  kind: 'float' | 'integer' | 'opaque';
  /** The value of a code, for types of at most 8 bits. */
  value?: (code: number) => number;
  /** float32 cannot hold every value of the type. */
  wide?: boolean;
}

function smallFloat(format: SmallFloat): DtypeInfo {
  const { exponentBits, mantissaBits, bias, specials } = format;
  const signBit = 1 << (exponentBits + mantissaBits);
  const value = (code: number): number => {
    const sign = code & signBit ? -1 : 1;
    const exponent = (code % signBit) >> mantissaBits;
    const fraction = (code % (1 << mantissaBits)) / (1 << mantissaBits);
    if (specials === 'negative-zero-is-nan' && code === signBit) return NaN;
    if (specials === 'top-is-nan' && code % signBit === signBit - 1) return NaN;
    if (specials === 'ieee' && exponent === (1 << exponentBits) - 1) {
      return fraction === 0 ? sign * Infinity : NaN;
    }
    return (
      sign * (exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias))
    );
  };
  return { bits: 1 + exponentBits + mantissaBits, kind: 'float', value };
}

function unsigned(bits: number): DtypeInfo {
  return { bits, kind: 'integer', value: (code) => code };
}

function signed(bits: number): DtypeInfo {
  return { bits, kind: 'integer', value: (code) => (code << (32 - bits)) >> (32 - bits) };
}

/** By their safetensors names; the last six exist in ONNX only. */
const DTYPES = {
  F64: { bits: 64, kind: 'float', wide: true },
  F32: { bits: 32, kind: 'float' },
  F16: { bits: 16, kind: 'float' },
  BF16: { bits: 16, kind: 'float' },
  F8_E5M2: smallFloat({ exponentBits: 5, mantissaBits: 2, bias: 15, specials: 'ieee' }),
  F8_E4M3: smallFloat({ exponentBits: 4, mantissaBits: 3, bias: 7, specials: 'top-is-nan' }),
  F8_E5M2FNUZ: smallFloat({
    exponentBits: 5,
    mantissaBits: 2,
    bias: 16,
    specials: 'negative-zero-is-nan',
  }),
  F8_E4M3FNUZ: smallFloat({
    exponentBits: 4,
    mantissaBits: 3,
    bias: 8,
    specials: 'negative-zero-is-nan',
  }),
  F8_E8M0: { bits: 8, kind: 'float', value: (code) => (code === 255 ? NaN : 2 ** (code - 127)) },
  F6_E2M3: smallFloat({ exponentBits: 2, mantissaBits: 3, bias: 1, specials: 'none' }),
  F6_E3M2: smallFloat({ exponentBits: 3, mantissaBits: 2, bias: 3, specials: 'none' }),
  F4: smallFloat({ exponentBits: 2, mantissaBits: 1, bias: 1, specials: 'none' }),
  I64: { bits: 64, kind: 'integer', wide: true },
  U64: { bits: 64, kind: 'integer', wide: true },
  I32: { bits: 32, kind: 'integer', wide: true },
  U32: { bits: 32, kind: 'integer', wide: true },
  I16: { bits: 16, kind: 'integer' },
  U16: { bits: 16, kind: 'integer' },
  I8: signed(8),
  U8: unsigned(8),
  BOOL: { bits: 8, kind: 'integer', value: (code) => Number(code !== 0) },
  C64: { bits: 64, kind: 'opaque' },
  I4: signed(4),
  U4: unsigned(4),
  I2: signed(2),
  U2: unsigned(2),
  C128: { bits: 128, kind: 'opaque' },
  STRING: { bits: 0, kind: 'opaque' },
} satisfies Record<string, DtypeInfo>;

export type Dtype = keyof typeof DTYPES;

export const LARGEST_FLOAT32 = 3.4028234663852886e38;

const ONNX_ONLY = new Set(['I4', 'U4', 'I2', 'U2', 'C128', 'STRING']);

export function dtypeInfo(dtype: Dtype): DtypeInfo {
  return DTYPES[dtype];
}

export function isSafetensorsDtype(name: string): name is Dtype {
  return Object.hasOwn(DTYPES, name) && !ONNX_ONLY.has(name);
}

export function isFloat(dtype: Dtype): boolean {
  return DTYPES[dtype].kind === 'float';
}

/** Whether the elements are real numbers, as opposed to complex ones or strings. */
export function isNumeric(dtype: Dtype): boolean {
  return DTYPES[dtype].kind !== 'opaque';
}

export function byteLength(dtype: Dtype, count: number): number {
  return Math.ceil((count * DTYPES[dtype].bits) / 8);
}

export function elementCount(shape: readonly number[]): number {
  return shape.includes(0) ? 0 : shape.reduce((count, size) => count * size, 1);
}
