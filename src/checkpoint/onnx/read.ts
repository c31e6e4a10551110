import { TensorProto_DataLocation } from 'onnx-buf';
import { byteLength, elementCount } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { withFile } from '../files';
import { checkTensorLimits } from '../limits';
import { findOnnxCodes, mayHoldCodes, QUANTIZED_OPERATOR } from '../quantized/onnx';
import type { Stamp, Tensor, TensorSource, WeightFiles } from '../types';
import { decodeTypedFields, locateExternalData, wrongSizeError } from './payload';
import { ONNX_DTYPES, payloadOf, readSkeleton, type Skeleton } from './skeleton';
import { channelAxisOf, modulePathOf } from './usage';
import { walkModel, type PlacedTensor } from './walk';

const FIRST_IR_WITH_OPSETS = 3n;

interface ModelFile {
  path: string;
  stamp: Stamp;
  skeleton: Skeleton;
  /** Grows as external data files are met. */
  stamps: Map<string, Stamp>;
}

export function readOnnx(path: string): WeightFiles {
  const file = withFile(path, (opened): ModelFile => {
    const { stamp } = opened;
    return { path, stamp, skeleton: readSkeleton(opened), stamps: new Map([[path, stamp]]) };
  });
  const { model } = file.skeleton;
  const { tensors: found, operators } = walkModel(model);
  const places = new Map(found.map((placed) => [toTensor(file, placed), placed]));
  const tensors = [...places.keys()];
  const codesInGraph = mayHoldCodes(tensors, operators) ? findOnnxCodes(model, places) : undefined;
  const codes =
    codesInGraph?.layouts[0]?.codes.stored ?? [...(codesInGraph?.undecoded.keys() ?? [])].at(0);
  const quantizer = [...operators].find((operator) => QUANTIZED_OPERATOR.test(operator));
  const described: [string, string][] = [
    ['producer', `${model.producerName} ${model.producerVersion}`.trim()],
    [
      'opset',
      model.opsetImport.map(({ domain, version }) => `${domain} ${version}`.trim()).join(', '),
    ],
    ...model.metadataProps.map(({ key, value }): [string, string] => [key, value]),
  ];
  return {
    format: 'onnx',
    tensors,
    stamps: file.stamps,
    metadata: new Map(described.filter(([, value]) => value)),
    // The operator sets come last, so a file cut off right after its graph still parses.
    warnings:
      model.opsetImport.length === 0 && model.irVersion >= FIRST_IR_WITH_OPSETS
        ? [`${path} names no operator set, so it will not run. It may be truncated.`]
        : [],
    quantization: quantizer
      ? `its graph uses ${quantizer}`
      : codes && `its graph casts and scales "${codes.name}"`,
    codesInGraph,
  };
}

function toTensor(file: ModelFile, placed: PlacedTensor): Tensor {
  const { name, proto } = placed;
  checkTensorLimits(file.path, name, proto.dims.length);
  const dtype = ONNX_DTYPES[proto.dataType];
  if (!dtype) {
    const problem = `Tensor "${name}" has the unknown data type ${proto.dataType}.`;
    throw new InputError(file.path, problem, 'Export it with a standard type.');
  }
  const shape = proto.dims.map(Number);
  const count = elementCount(shape);
  if (shape.some((size) => size < 0) || !Number.isSafeInteger(count))
    throw wrongSizeError(file.path, name);
  const described = { name, dtype, shape, count, bytes: byteLength(dtype, count) };
  const locate = locator(file, placed, described);
  return {
    ...described,
    modulePath: modulePathOf(placed, shape.length),
    channelAxis: channelAxisOf(placed, shape.length),
    source: () => ({ tensor: name, dtype, count, ...locate() }),
  };
}

/** Checks now what can be checked without reading values, and leaves the reading for later. */
function locator(
  { path, stamp, skeleton, stamps }: ModelFile,
  { proto, inline }: PlacedTensor,
  tensor: Pick<Tensor, 'name' | 'dtype' | 'count' | 'bytes'>,
): () => Pick<TensorSource, 'path' | 'storage'> {
  if (inline || tensor.bytes === 0)
    return () => ({ path, storage: { bytes: inline ?? new Uint8Array() } });
  if (proto.dataLocation === TensorProto_DataLocation.EXTERNAL) {
    const { path: dataPath, ...storage } = locateExternalData(path, tensor, proto);
    stamps.set(dataPath, storage.stamp);
    return () => ({ path: dataPath, storage });
  }
  const payload = payloadOf(skeleton, proto);
  const { contiguous, message } = payload;
  if (contiguous) {
    if (contiguous.end - contiguous.start !== tensor.bytes) throw wrongSizeError(path, tensor.name);
    return () => ({ path, storage: { offset: contiguous.start, stamp } });
  }
  // A list entry takes at least a byte, so a shape beyond this is a lie that would cost memory.
  if (Math.min(tensor.count, tensor.bytes) > message.end - message.start)
    throw wrongSizeError(path, tensor.name);
  let decoded: WeakRef<Uint8Array> | undefined;
  return () => {
    const bytes = decoded?.deref() ?? decodeTypedFields(path, stamp, tensor, payload);
    decoded = new WeakRef(bytes);
    return { path, storage: { bytes } };
  };
}
