// A skeleton is an ONNX model without its payloads: each tensor's raw_data holds a number instead.
import { fromBinary } from '@bufbuild/protobuf';
import { ModelProtoSchema, type ModelProto, type TensorProto } from 'onnx-buf';
import type { Dtype } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import type { OpenFile } from '../files';
import { rejectImpostor } from '../impostors';
import { surveyModel } from './survey';
import {
  delimited,
  rewriteFields,
  rewriteTensors,
  WireError,
  WireReader,
  type ByteRange,
} from './wire';

export const RAW_DATA = 9;
export const FLOAT_DATA = 4;
export const DOUBLE_DATA = 10;
/** With int32_data, int64_data and uint64_data. Strings stay in the skeleton. */
export const PAYLOAD_FIELDS = new Set([RAW_DATA, FLOAT_DATA, DOUBLE_DATA, 5, 7, 11]);

/** Indexed by `data_type`. */
// prettier-ignore
export const ONNX_DTYPES: (Dtype | undefined)[] = [
  undefined, 'F32', 'U8', 'I8', 'U16', 'I16', 'I32', 'I64', 'STRING', 'BOOL', 'F16', 'F64', 'U32', 'U64',
  'C64', 'C128', 'BF16', 'F8_E4M3', 'F8_E4M3FNUZ', 'F8_E5M2', 'F8_E5M2FNUZ', 'U4', 'I4', 'F4', 'F8_E8M0',
  'U2', 'I2',
];

export interface Payload {
  /** The whole tensor message. */
  message: ByteRange;
  /** Set when the values lie in one piece, laid out as they are in memory. */
  contiguous?: ByteRange;
}

export interface Skeleton {
  model: ModelProto;
  payloads: Payload[];
}

export function payloadMark(index: number): Uint8Array<ArrayBuffer> {
  return new Uint8Array(Uint32Array.of(index).buffer);
}

export function payloadIndex(mark: Uint8Array): number {
  return Buffer.from(mark).readUInt32LE();
}

export function payloadOf({ payloads }: Skeleton, tensor: TensorProto): Payload {
  return payloads[payloadIndex(tensor.rawData)];
}

export function readSkeleton(file: OpenFile): Skeleton {
  const reader = new WireReader(file.size, file.read);
  const payloads: Payload[] = [];
  let model: ModelProto;
  try {
    surveyModel(file.path, reader, PAYLOAD_FIELDS);
    const pieces = rewriteTensors(reader, (message) => {
      const payload: Payload = { message };
      let parts = 0;
      const rest = rewriteFields(reader, message, ({ number, value }) => {
        if (!PAYLOAD_FIELDS.has(number)) return undefined;
        if (value.end === value.start) return [];
        const fixedWidth = number === RAW_DATA || number === FLOAT_DATA || number === DOUBLE_DATA;
        payload.contiguous = ++parts === 1 && fixedWidth ? value : undefined;
        return [];
      });
      return [...rest, ...delimited(RAW_DATA, [payloadMark(payloads.push(payload) - 1)])];
    });
    model = fromBinary(ModelProtoSchema, Buffer.concat(pieces as Uint8Array[]));
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw notOnnx(file, error instanceof WireError && error.truncated);
  }
  if (!model.graph) throw notOnnx(file, false);
  return { model, payloads };
}

const IR_VERSION_TAG = 0x08;

function notOnnx(file: OpenFile, endsEarly: boolean): InputError {
  rejectImpostor(file);
  return endsEarly && file.read(0, 1)[0] === IR_VERSION_TAG
    ? new InputError(
        file.path,
        'The file is truncated: it ends in the middle of the model.',
        'Download or copy it again.',
      )
    : new InputError(file.path, 'This is not a valid ONNX model.', 'Export or download it again.');
}
