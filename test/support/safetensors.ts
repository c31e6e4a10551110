// A writer and a reader of the format that share no code with the engine's.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratch, writeFile } from './scratch';

const ARRAYS = { F32: Float32Array, F64: Float64Array, I32: Int32Array, U8: Uint8Array };

export function tensor(values, shape = [values.length], dtype = 'F32') {
  return { values, shape, dtype };
}

function bytesOf({ values, dtype }) {
  if (values instanceof Uint8Array) return values;
  if (dtype === 'I64') return new Uint8Array(BigInt64Array.from(values, BigInt).buffer);
  if (dtype !== 'BF16') return new Uint8Array(new ARRAYS[dtype](values).buffer);
  const words = new Uint32Array(new Float32Array(values).buffer);
  return new Uint8Array(new Uint16Array(words.map((word) => word >>> 16)).buffer);
}

function valuesOf(dtype, buffer) {
  if (dtype === 'I64') return Array.from(new BigInt64Array(buffer), Number);
  if (dtype !== 'BF16') return new (ARRAYS[dtype] ?? Uint8Array)(buffer);
  return new Float32Array(
    new Uint32Array(new Uint16Array(buffer)).map((half) => half << 16).buffer,
  );
}

/** A header as given, with its length in front, then the data. */
export function framed(header, data = new Uint8Array()) {
  const json = Buffer.from(typeof header === 'string' ? header : JSON.stringify(header));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(json.length));
  return Buffer.concat([length, json, data]);
}

/** A bare list of values is a float32 vector, and a Uint8Array is stored as it is. */
export function writeSafetensors(path, tensors, metadata?) {
  const header = { __metadata__: metadata };
  let end = 0;
  const data = Object.keys(tensors).map((name) => {
    const entry = 'dtype' in tensors[name] ? tensors[name] : tensor(tensors[name]);
    const bytes = bytesOf(entry);
    header[name] = {
      dtype: entry.dtype,
      shape: entry.shape,
      data_offsets: [end, (end += bytes.length)],
    };
    return bytes;
  });
  return writeFile(path, framed(header, Buffer.concat(data)));
}

export function modelFile(tensors, name = 'model') {
  return writeSafetensors(join(scratch(), `${name}.safetensors`), tensors);
}

/** `files` are side files: text as it is, anything else as JSON. */
export function modelFolder(name, tensors, files = {}) {
  const folder = join(scratch(), name);
  writeSafetensors(join(folder, 'model.safetensors'), tensors);
  for (const [file, contents] of Object.entries(files))
    writeFile(
      join(folder, file),
      typeof contents === 'string' ? contents : JSON.stringify(contents),
    );
  return folder;
}

export function readSafetensors(path) {
  const file = readFileSync(path);
  const dataStart = 8 + Number(file.readBigUInt64LE());
  const { __metadata__: metadata, ...header } = JSON.parse(file.toString('utf8', 8, dataStart));
  const tensors = Object.fromEntries(
    Object.keys(header).map((name) => {
      const { dtype, shape, data_offsets: offsets } = header[name];
      const [start, end] = offsets.map((offset) => dataStart + offset);
      const values = valuesOf(dtype, new Uint8Array(file.subarray(start, end)).buffer);
      return [name, { dtype, shape, values, start }];
    }),
  );
  return { metadata, tensors };
}
