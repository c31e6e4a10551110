import { create, toBinary, type MessageInitShape } from '@bufbuild/protobuf';
import {
  AttributeProto_AttributeType as Kind,
  ModelProtoSchema,
  TensorProto_DataLocation,
  type AttributeProtoSchema,
  type ModelProto,
  type TensorProtoSchema,
  type ValueInfoProtoSchema,
} from 'onnx-buf';
import { bytesOf, ELEMENT_TYPES } from './elementTypes';
import type { Attribute, Graph, HostTensor, Output, Value } from './types';

const IR_VERSION = 10n;

function tensorProto(name: string, tensor: HostTensor): MessageInitShape<typeof TensorProtoSchema> {
  return {
    name,
    dataType: ELEMENT_TYPES[tensor.type].code,
    dims: tensor.shape.map(BigInt),
    rawData: bytesOf(tensor),
  };
}

function attributeProto(
  name: string,
  value: Attribute,
): MessageInitShape<typeof AttributeProtoSchema> {
  if (typeof value === 'number') return { name, type: Kind.INT, i: BigInt(value) };
  if (typeof value === 'string')
    return { name, type: Kind.STRING, s: new TextEncoder().encode(value) };
  if (Array.isArray(value)) return { name, type: Kind.INTS, ints: value.map(BigInt) };
  if ('float' in value) return { name, type: Kind.FLOAT, f: value.float };
  return 'tensor' in value
    ? { name, type: Kind.TENSOR, t: tensorProto('', value.tensor) }
    : value.proto;
}

function portProto({ name, type, shape }: Output): MessageInitShape<typeof ValueInfoProtoSchema> {
  if (type === 'inferred') return { name };
  const dim = shape?.map((size) => ({
    value:
      typeof size === 'string'
        ? ({ case: 'dimParam', value: size } as const)
        : ({ case: 'dimValue', value: BigInt(size) } as const),
  }));
  return {
    name,
    type: {
      value: {
        case: 'tensorType',
        value: { elemType: ELEMENT_TYPES[type].code, shape: dim && { dim } },
      },
    },
  };
}

/**
 * The model without its weights' values. Each weight refers to the external "file" that `fileOf`
 * names, or becomes an input of the graph where that gives none.
 */
export function modelOf(graph: Graph, fileOf: (weight: Value) => string | undefined): ModelProto {
  const inputs = [...graph.inputs];
  const initializer = [...graph.constants].map(([name, tensor]) => tensorProto(name, tensor));
  for (const [name, shape] of graph.weights) {
    const file = fileOf(name);
    if (file === undefined) {
      inputs.push({ name, type: 'float32', shape });
      continue;
    }
    const external = {
      dataLocation: TensorProto_DataLocation.EXTERNAL,
      externalData: [{ key: 'location', value: file }],
    };
    initializer.push({
      name,
      dataType: ELEMENT_TYPES.float32.code,
      dims: shape.map(BigInt),
      ...external,
    });
  }
  const node = graph.nodes.map(
    ({ name, op, domain, inputs: input, outputs: output, attributes }) => ({
      name,
      opType: op,
      domain,
      input,
      output,
      attribute: Object.entries(attributes).map(([name, value]) => attributeProto(name, value)),
    }),
  );
  const opsets: [string, number][] = [['', graph.opset], ...graph.otherOpsets];
  return create(ModelProtoSchema, {
    irVersion: IR_VERSION,
    opsetImport: opsets.map(([domain, version]) => ({ domain, version: BigInt(version) })),
    graph: {
      name: 'weightsmith',
      node,
      initializer,
      input: inputs.map(portProto),
      output: graph.outputs.map(portProto),
    },
    functions: graph.functions,
  });
}

export function serializeGraph(...what: Parameters<typeof modelOf>): Uint8Array {
  return toBinary(ModelProtoSchema, modelOf(...what));
}
