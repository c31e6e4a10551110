import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { ModelProtoSchema } from 'onnx-buf';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatView } from '../../src/checkpoint/quantized';
import { readSafetensors, writeSafetensors } from '../support/safetensors';
import { fixture, scratch, writeFile } from '../support/scratch';

export const file = (name) => fixture('dequantize', name);

export async function floatsIn(path) {
  return floatView(await openCheckpoint(path));
}

/** The weights that the file's own runtime computes, by name. */
export function expectedOf(name) {
  return readSafetensors(file(`${name}-expected.safetensors`)).tensors;
}

export function editedOnnx(name, edit) {
  const model = fromBinary(ModelProtoSchema, readFileSync(file(name)));
  edit(model.graph, model);
  return writeFile(join(scratch(), name), toBinary(ModelProtoSchema, model));
}

export function editedLayouts(edit) {
  const { tensors, metadata } = readSafetensors(file('layouts.safetensors'));
  const config = JSON.parse(metadata.quantization_config);
  edit(tensors, config);
  return writeSafetensors(join(scratch(), 'edited.safetensors'), tensors, {
    quantization_config: JSON.stringify(config),
  });
}
