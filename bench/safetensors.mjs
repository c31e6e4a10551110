// A reader that shares no code with the engine's, for checking what the engine wrote.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

function fromHalf(half) {
  const [exponent, fraction] = [(half >> 10) & 31, (half & 1023) / 1024];
  if (exponent === 31) return NaN;
  const size = exponent === 0 ? fraction * 2 ** -14 : (1 + fraction) * 2 ** (exponent - 15);
  return half >> 15 ? -size : size;
}

const DECODERS = {
  F32: (buffer) => new Float32Array(buffer),
  F16: (buffer) => Float32Array.from(new Uint16Array(buffer), fromHalf),
  BF16: (buffer) =>
    new Float32Array(Uint32Array.from(new Uint16Array(buffer), (half) => half << 16).buffer),
};

/** Each tensor's `bytes` are a view of `file`. */
export function tensorsIn(file) {
  const dataStart = 8 + Number(file.readBigUInt64LE());
  const header = Object.entries(JSON.parse(file.toString('utf8', 8, dataStart)));
  return new Map(
    header
      .filter(([name]) => name !== '__metadata__')
      .map(([name, { dtype, shape, data_offsets: offsets }]) => {
        const bytes = file.subarray(dataStart + offsets[0], dataStart + offsets[1]);
        return [name, { dtype, shape, bytes }];
      }),
  );
}

/** The tensors of all shards. */
export function readTensors(folder) {
  const shards = readdirSync(folder).filter((name) => name.endsWith('.safetensors'));
  return new Map(shards.flatMap((name) => [...tensorsIn(readFileSync(join(folder, name)))]));
}

export function valuesOf({ dtype, bytes }) {
  return DECODERS[dtype](new Uint8Array(bytes).buffer);
}
