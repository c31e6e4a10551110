import { clearField, clone, create, toBinary } from '@bufbuild/protobuf';
import { basename } from 'node:path';
import {
  ModelProtoSchema,
  StringStringEntryProtoSchema,
  TensorProto_DataLocation,
  TensorProtoSchema,
  type ModelProto,
  type StringStringEntryProto,
  type TensorProto,
} from 'onnx-buf';
import { withScratch } from '../../compute/memory';
import { sum } from '../../compute/numbers';
import { changedError, withFile } from '../files';
import { createWithHoles, sinkOf, storedBytes, type Sinks } from '../layout';
import type { Checkpoint, TensorShape } from '../types';
import { withWriter } from '../writer';
import { ONNX_DTYPES, payloadIndex, payloadMark, RAW_DATA, readSkeleton } from './skeleton';
import { walkModel } from './walk';
import { delimited, rewriteFields, rewriteTensors, WireReader } from './wire';

/** A protobuf message ends at 2 GiB; this leaves room for the graph. */
const LARGEST_INLINE_PAYLOAD = 2_000_000_000;
const SMALLEST_EXTERNAL_TENSOR = 1024;
const EXTERNAL_ALIGNMENT = 65_536;

/** A key without a value is removed. */
type MetadataEdits = ReadonlyMap<string, string | undefined>;

interface Slot extends TensorShape {
  proto: TensorProto;
}

/**
 * Lays out the graph of `template` with room for its tensors. Any of `tensors` that it lacks is
 * added as an initializer. Past `inlineLimit` bytes, the large ones go to a data file beside it.
 */
export function layOutOnnx(
  path: string,
  template: Checkpoint,
  tensors: TensorShape[],
  metadata: MetadataEdits,
  inlineLimit = LARGEST_INLINE_PAYLOAD,
): Sinks {
  const { model } = withFile(template.path, (file) => {
    if (file.stamp !== template.stamps.get(template.path)) throw changedError(template.path);
    return readSkeleton(file);
  });
  const protos = new Map(walkModel(model).tensors.map(({ name, proto }) => [name, proto]));
  for (const proto of protos.values()) clearPayload(proto);
  const slots = tensors.map((tensor) => ({
    ...tensor,
    proto: protos.get(tensor.name) ?? addInitializer(model, tensor),
  }));
  return layOutSlots(path, model, slots, metadata, inlineLimit);
}

/** Writes a model with the tensors it holds, and lays out room for more initializers. */
export function layOutModel(
  path: string,
  model: ModelProto,
  tensors: TensorShape[],
  metadata: MetadataEdits,
  inlineLimit = LARGEST_INLINE_PAYLOAD,
): Sinks {
  // Laying out takes the values away, and subgraphs and functions are shared with the caller's graph.
  const isNested =
    model.functions.length > 0 ||
    model.graph?.node.some(({ attribute }) =>
      attribute.some(({ g, graphs }) => g ?? graphs.length > 0),
    );
  const copy = isNested ? clone(ModelProtoSchema, model) : model;
  const held = walkModel(copy).tensors.flatMap(({ name, proto, inline }) => {
    const [bytes, dtype] = [inline ?? proto.rawData, ONNX_DTYPES[proto.dataType]];
    clearPayload(proto);
    return dtype && bytes.length > 0
      ? { name: `\0${name}`, dtype, shape: proto.dims.map(Number), proto, bytes }
      : [];
  });
  const added = tensors.map((tensor) => ({ ...tensor, proto: addInitializer(copy, tensor) }));
  const sinks = layOutSlots(path, copy, [...held, ...added], metadata, inlineLimit);
  for (const { name, bytes } of held)
    withScratch(() => withWriter(sinkOf(sinks, name), (writer) => writer.writeBytes(bytes, 0)));
  return sinks;
}

function clearPayload(proto: TensorProto): void {
  for (const field of ['rawData', 'externalData', 'dataLocation'] as const)
    clearField(proto, TensorProtoSchema.field[field]);
}

function layOutSlots(
  path: string,
  model: ModelProto,
  slots: Slot[],
  metadata: MetadataEdits,
  inlineLimit: number,
): Sinks {
  model.metadataProps = [
    ...model.metadataProps.filter(({ key }) => !metadata.has(key)),
    ...entriesOf([...metadata].filter((pair): pair is [string, string] => pair[1] !== undefined)),
  ];
  const tooLarge = sum(slots.map(storedBytes)) > inlineLimit;
  const isExternal = (slot: Slot): boolean =>
    tooLarge && storedBytes(slot) >= SMALLEST_EXTERNAL_TENSOR;
  const external = tooLarge ? layOutDataFile(`${path}.data`, slots.filter(isExternal)) : [];
  const inline = slots.filter((slot) => storedBytes(slot) > 0 && !isExternal(slot));
  return new Map([...external, ...layOutModelFile(path, model, inline)]);
}

function entriesOf(pairs: Iterable<[string, string]>): StringStringEntryProto[] {
  return [...pairs].map(([key, value]) => create(StringStringEntryProtoSchema, { key, value }));
}

function addInitializer(model: ModelProto, { name, dtype, shape }: TensorShape): TensorProto {
  const proto = create(TensorProtoSchema, {
    name,
    dataType: ONNX_DTYPES.indexOf(dtype),
    dims: shape.map(BigInt),
  });
  model.graph?.initializer.push(proto);
  return proto;
}

function layOutDataFile(path: string, slots: Slot[]): Sinks {
  const sinks: Sinks = new Map();
  let end = 0;
  for (const slot of slots) {
    const offset = Math.ceil(end / EXTERNAL_ALIGNMENT) * EXTERNAL_ALIGNMENT;
    const place = {
      location: basename(path),
      offset: String(offset),
      length: String(storedBytes(slot)),
    };
    slot.proto.dataLocation = TensorProto_DataLocation.EXTERNAL;
    slot.proto.externalData = entriesOf(Object.entries(place));
    sinks.set(slot.name, { path, offset, dtype: slot.dtype });
    end = offset + storedBytes(slot);
  }
  createWithHoles(path, end, []);
  return sinks;
}

function layOutModelFile(path: string, model: ModelProto, slots: Slot[]): Sinks {
  slots.forEach(({ proto }, index) => (proto.rawData = payloadMark(index)));
  const reader = WireReader.of(toBinary(ModelProtoSchema, model));
  const pieces = rewriteTensors(reader, (message) =>
    rewriteFields(reader, message, ({ number, value }) => {
      if (number !== RAW_DATA) return undefined;
      const id = payloadIndex(reader.slice(value));
      return delimited(RAW_DATA, [{ id, length: storedBytes(slots[id]) }]);
    }),
  );

  const sinks: Sinks = new Map();
  const stretches: { position: number; parts: Uint8Array[] }[] = [{ position: 0, parts: [] }];
  let position = 0;
  for (const piece of pieces) {
    if ('id' in piece) {
      sinks.set(slots[piece.id].name, { path, offset: position, dtype: slots[piece.id].dtype });
      stretches.push({ position: position + piece.length, parts: [] });
    } else {
      stretches[stretches.length - 1].parts.push(piece);
    }
    position += piece.length;
  }
  createWithHoles(
    path,
    position,
    stretches.map((stretch) => [stretch.position, Buffer.concat(stretch.parts)]),
  );
  return sinks;
}
