// The three places a tensor's values can be: raw in the model, in a typed list, or in another file.
import { dirname, resolve } from 'node:path';
import type { TensorProto } from 'onnx-buf';
import { dtypeInfo } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { staysBeside } from '../confinement';
import { changedError, stampOf, statIfPresent, withFile } from '../files';
import type { Stamp, Tensor } from '../types';
import { DOUBLE_DATA, FLOAT_DATA, PAYLOAD_FIELDS, RAW_DATA, type Payload } from './skeleton';
import { WireError, WireReader } from './wire';

type Described = Pick<Tensor, 'name' | 'dtype' | 'bytes'>;

export function wrongSizeError(path: string, name: string): InputError {
  const problem = `Tensor "${name}" does not hold as many values as its shape needs.`;
  return new InputError(path, problem, 'The file is damaged; export or download it again.');
}

/** Turns the typed lists of a tensor into the bytes that raw_data would hold. */
export function decodeTypedFields(
  path: string,
  stamp: Stamp,
  tensor: Described,
  { message }: Payload,
): Uint8Array {
  const width = Math.max(1, dtypeInfo(tensor.dtype).bits / 8);
  // Shared, so that sending the tensor to a thread does not copy it.
  const bytes = new Uint8Array(new SharedArrayBuffer(tensor.bytes));
  let filled = 0;
  withFile(path, (file) => {
    if (file.stamp !== stamp) throw changedError(path);
    const reader = new WireReader(file.size, file.read);
    try {
      for (const { number, value } of reader.fields(message)) {
        if (!PAYLOAD_FIELDS.has(number)) continue;
        if (number === RAW_DATA || number === FLOAT_DATA || number === DOUBLE_DATA) {
          if (filled + value.end - value.start > bytes.length) throw new WireError();
          bytes.set(reader.slice(value), filled);
          filled += value.end - value.start;
          continue;
        }
        for (reader.position = value.start; reader.position < value.end;) {
          reader.varint();
          for (let byte = 0; byte < width; byte++) {
            bytes[filled++] = (byte < 4 ? reader.low : reader.high) >> (8 * (byte % 4));
          }
        }
      }
    } catch (error) {
      throw error instanceof WireError ? wrongSizeError(path, tensor.name) : error;
    }
  });
  if (filled !== bytes.length) throw wrongSizeError(path, tensor.name);
  return bytes;
}

export interface ExternalData {
  path: string;
  offset: number;
  stamp: Stamp;
}

export function locateExternalData(
  modelPath: string,
  tensor: Described,
  proto: TensorProto,
): ExternalData {
  const entries = new Map(proto.externalData.map(({ key, value }) => [key, value]));
  const location = entries.get('location') ?? '';
  const [offset, length] = [
    entries.get('offset') ?? '0',
    entries.get('length') ?? String(tensor.bytes),
  ];
  if (
    !location ||
    location.includes('\0') ||
    !/^\d+$/.test(offset) ||
    Number(length) !== tensor.bytes
  ) {
    const problem = `The external data of "${tensor.name}" has no valid location, offset or length.`;
    throw new InputError(modelPath, problem, 'Export the model again.');
  }

  const path = resolve(dirname(modelPath), location);
  if (!staysBeside(modelPath, location)) {
    const problem = `The external data "${location}" lies outside the model's folder.`;
    throw new InputError(modelPath, problem, 'Export the model again with its data beside it.');
  }
  const stats = statIfPresent(path);
  if (!stats?.isFile()) {
    throw new InputError(
      modelPath,
      `Its external data file "${location}" is missing.`,
      'Put that file beside the model.',
    );
  }
  if (Number(offset) + tensor.bytes > stats.size) {
    const problem = `The file is truncated, or only a Git LFS pointer: it ends before "${tensor.name}" does.`;
    throw new InputError(path, problem, 'Download or copy it again.');
  }
  return { path, offset: Number(offset), stamp: stampOf(stats) };
}
