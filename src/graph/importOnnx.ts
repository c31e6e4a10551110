// An ONNX file's graph in our form, so that it can run on other weights or be differentiated.
import { create } from '@bufbuild/protobuf';
import {
  AttributeProtoSchema,
  AttributeProto_AttributeType as Kind,
  TensorProto_DataLocation,
  type AttributeProto,
  type ModelProto,
  type TensorProto,
  type ValueInfoProto,
} from 'onnx-buf';
import { withFile } from '../checkpoint/files';
import { readSkeleton } from '../checkpoint/onnx/skeleton';
import { walkModel } from '../checkpoint/onnx/walk';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import { InputError } from '../protocol/errors';
import { ELEMENT_TYPES, elementTypeOf } from './elementTypes';
import type { Attribute, ElementType, Graph, HostTensor, Node, Port } from './types';
import { LARGEST_SETTING, readStoredBytes } from './weights';
import { nestedNodes, NOISES } from './wiring';

function unsupported(path: string, what: string): InputError {
  return new InputError(
    path,
    `${what} has a type that Weightsmith cannot pass to the runtime.`,
    'Export the model with float or integer tensors.',
  );
}

function portOf(path: string, { name, type }: ValueInfoProto): Port {
  const tensor = type?.value.case === 'tensorType' ? type.value.value : undefined;
  const elementType = tensor && elementTypeOf(tensor.elemType);
  if (!elementType) throw unsupported(path, `"${name}"`);
  const shape = tensor.shape?.dim.map(({ value }, axis) =>
    value.case === 'dimValue' && value.value >= 0n
      ? Number(value.value)
      : // Sizes of one name are taken to be equal, so each unnamed one gets its own.
        (value.case === 'dimParam' && value.value) || `${name}.${axis}`,
  );
  return { name, type: elementType, shape };
}

function portsOf(
  path: string,
  { graph }: ModelProto,
  outputs = 1,
): Pick<Graph, 'inputs' | 'outputs'> {
  const defaults = new Set(graph?.initializer.map(({ name }) => name));
  return {
    inputs: (graph?.input ?? [])
      .filter(({ name }) => !defaults.has(name))
      .map((input) => portOf(path, input)),
    outputs: (graph?.output ?? []).slice(0, outputs).map((output) => portOf(path, output)),
  };
}

interface Outline extends Pick<Graph, 'inputs' | 'outputs'> {
  drawsNoise: boolean;
}

/** Those of graphs that were imported, which need not be parsed again for them. */
const knownPorts = new WeakMap<Checkpoint, Outline>();

/** Later outputs tell what kind of model it is, and may be of types that nothing here reads. */
function withOtherTensors(path: string, model: ModelProto): Outline {
  const { inputs, outputs } = portsOf(path, model);
  const others = (model.graph?.output ?? [])
    .slice(1)
    .filter(
      ({ type }) => type?.value.case === 'tensorType' && elementTypeOf(type.value.value.elemType),
    );
  return {
    inputs,
    outputs: [...outputs, ...others.map((output) => portOf(path, output))],
    drawsNoise: model.graph?.node.some(({ opType }) => NOISES.includes(opType)) ?? false,
  };
}

/** The inputs that need feeding, the first output, and those others that are plain tensors. */
export function readPorts(checkpoint: Checkpoint): Outline {
  const { path } = checkpoint;
  return knownPorts.get(checkpoint) ?? withOtherTensors(path, withFile(path, readSkeleton).model);
}

/**
 * Float initializers become weights. Only the first `outputs` are kept. With `packed`, 4-bit codes,
 * which have no typed array, are carried in Constant nodes.
 */
export function importOnnx(checkpoint: Checkpoint, outputs = 1, { packed = false } = {}): Graph {
  const { path, byName } = checkpoint;
  const { model } = withFile(path, readSkeleton);
  const stored = new Map(
    walkModel(model).tensors.map(({ name, proto }) => [proto, byName.get(name)]),
  );
  const opsets = new Map(
    model.opsetImport.map(({ domain, version }) => [
      domain === 'ai.onnx' ? '' : domain,
      Number(version),
    ]),
  );
  const graph: Graph = {
    ...portsOf(path, model, outputs),
    opset: opsets.get('') ?? 1,
    otherOpsets: new Map([...opsets].filter(([domain]) => domain)),
    nodes: [],
    weights: new Map(),
    constants: new Map(),
    functions: model.functions,
  };

  knownPorts.set(checkpoint, withOtherTensors(path, model));

  function take(proto: TensorProto): [Tensor, ElementType] {
    const [tensor, type] = [stored.get(proto), elementTypeOf(proto.dataType)];
    if (!tensor || !type) throw unsupported(path, `Tensor "${tensor?.name ?? proto.name}"`);
    stored.delete(proto);
    return [tensor, type];
  }

  function hostTensor([tensor, type]: [Tensor, ElementType]): HostTensor {
    return {
      type,
      shape: tensor.shape,
      data: new ELEMENT_TYPES[type].Data(readStoredBytes(tensor).buffer),
    };
  }

  function define(name: string, proto: TensorProto, smallestWeight: number): void {
    if (packed && ['I4', 'U4'].includes(stored.get(proto)?.dtype ?? '')) {
      const value = create(AttributeProtoSchema, { name: 'value', type: Kind.TENSOR, t: proto });
      const attributes = { value: { proto: value } };
      return void graph.nodes.push({ op: 'Constant', inputs: [], outputs: [name], attributes });
    }
    const [tensor, type] = take(proto);
    if (!type.startsWith('float') || tensor.shape.length === 0 || tensor.count < smallestWeight) {
      return void graph.constants.set(name, hostTensor([tensor, type]));
    }
    graph.weights.set(tensor.name, tensor.shape);
    if (type === 'float32') return;
    // Weights are float32, so the nodes that read another float type get a cast in between.
    renamed.set(name, `${name}~${type}`);
    graph.nodes.push({
      op: 'Cast',
      inputs: [tensor.name],
      outputs: [`${name}~${type}`],
      attributes: { to: proto.dataType },
    });
  }

  function attributeOf(proto: AttributeProto): Attribute {
    const exact = (values: bigint[]): boolean =>
      values.every((value) => Number.isSafeInteger(Number(value)));
    if (proto.type === Kind.INT && exact([proto.i])) return Number(proto.i);
    if (proto.type === Kind.INTS && exact(proto.ints)) return proto.ints.map(Number);
    if (proto.type === Kind.FLOAT) return { float: proto.f };
    if (proto.type === Kind.STRING) return new TextDecoder().decode(proto.s);
    return proto.t ? { tensor: hostTensor(take(proto.t)) } : { proto };
  }

  const renamed = new Map<string, string>();
  if (model.graph?.sparseInitializer.length) throw unsupported(path, 'A sparse initializer');
  for (const proto of model.graph?.initializer ?? []) define(proto.name, proto, 1);
  for (const { name, opType: op, domain, input, output, attribute } of model.graph?.node ?? []) {
    if (op === 'Constant' && attribute[0]?.t) {
      define(output[0], attribute[0].t, LARGEST_SETTING + 1);
      continue;
    }
    const attributes = Object.fromEntries(
      attribute.map((proto) => [proto.name, attributeOf(proto)]),
    );
    const node: Node = {
      ...(name && { name }),
      op,
      inputs: input.map((name) => renamed.get(name) ?? name),
      outputs: output,
      attributes,
    };
    for (const nested of nestedNodes(node))
      nested.input = nested.input.map((value) => renamed.get(value) ?? value);
    graph.nodes.push(domain && domain !== 'ai.onnx' ? { ...node, domain } : node);
  }
  // What is left lies in subgraphs and functions, which are carried along with their values.
  for (const [proto, tensor] of stored) {
    if (tensor)
      Object.assign(proto, {
        rawData: readStoredBytes(tensor),
        externalData: [],
        dataLocation: TensorProto_DataLocation.DEFAULT,
      });
  }
  return graph;
}
