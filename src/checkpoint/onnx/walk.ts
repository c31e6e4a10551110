// Every tensor of a model, wherever it sits, with a name that is unique in the whole model.
import { clearField, create } from '@bufbuild/protobuf';
import {
  AttributeProto_AttributeType,
  AttributeProtoSchema,
  TensorProto_DataType,
  TensorProtoSchema,
  type AttributeProto,
  type GraphProto,
  type ModelProto,
  type NodeProto,
  type SparseTensorProto,
  type TensorProto,
} from 'onnx-buf';

/** A graph's nodes by the values they read, with those of its subgraphs. */
export type Consumers = Map<string, NodeProto[]>;

export interface PlacedTensor {
  name: string;
  /** What the graph's nodes call it. */
  valueName: string;
  proto: TensorProto;
  consumers: Consumers;
  /** Set for a Constant's scalar or list, which the file does not store as a tensor. */
  inline?: Uint8Array;
}

export interface ModelContents {
  tensors: PlacedTensor[];
  operators: Set<string>;
}

interface Scope {
  prefix: string;
  /** The innermost graph's first. */
  consumers: Consumers[];
}

/** Also turns each Constant's scalar or list into a tensor, so that all are written alike. */
export function walkModel(model: ModelProto): ModelContents {
  const contents: ModelContents = { tensors: [], operators: new Set() };
  const taken = new Set<string>();
  const copies = new Map<string, number>();

  function place(scope: Scope, valueName: string, proto?: TensorProto, inline?: Uint8Array): void {
    if (!proto) return;
    let name = valueName && !taken.has(valueName) ? valueName : scope.prefix + valueName;
    for (const stem = scope.prefix + valueName; !name || taken.has(name);) {
      copies.set(stem, (copies.get(stem) ?? 1) + 1);
      name = `${stem}#${copies.get(stem)}`;
    }
    taken.add(name);
    contents.tensors.push({ name, valueName, proto, consumers: scope.consumers[0], inline });
  }

  function placeSparse(scope: Scope, name: string, sparse?: SparseTensorProto): void {
    place(scope, `${name}.sparse_values`, sparse?.values);
    place(scope, `${name}.sparse_indices`, sparse?.indices);
  }

  function nested(scope: Scope, label: string): Scope {
    return {
      prefix: `${scope.prefix}${label}/`,
      consumers: [new Map<string, NodeProto[]>(), ...scope.consumers],
    };
  }

  // Subgraphs wait their turn, so that where names repeat the outer tensor keeps the plain one.
  const subgraphs: [Scope, GraphProto | undefined][] = [];

  function visitAttribute(
    scope: Scope,
    name: string,
    attribute: AttributeProto,
    inline?: Uint8Array,
  ): void {
    place(scope, name, attribute.t, inline);
    placeSparse(scope, name, attribute.sparseTensor);
    attribute.tensors.forEach((tensor, index) => place(scope, `${name}.${index}`, tensor));
    attribute.sparseTensors.forEach((sparse, index) =>
      placeSparse(scope, `${name}.${index}`, sparse),
    );
    for (const graph of [attribute.g, ...attribute.graphs])
      if (graph) subgraphs.push([nested(scope, name), graph]);
  }

  function visitNode(scope: Scope, node: NodeProto): void {
    contents.operators.add(node.opType);
    for (const consumers of scope.consumers) {
      for (const input of node.input) {
        if (!consumers.has(input)) consumers.set(input, []);
        consumers.get(input)?.push(node);
      }
    }
    for (const attribute of node.attribute) {
      if (node.opType === 'Constant')
        visitAttribute(scope, node.output[0] ?? '', attribute, toTensorAttribute(attribute));
      else visitAttribute(scope, `${node.name || node.output[0]}.${attribute.name}`, attribute);
    }
  }

  const top: Scope = { prefix: '', consumers: [] };
  subgraphs.push([{ prefix: '', consumers: [new Map<string, NodeProto[]>()] }, model.graph]);
  for (const { initialization, algorithm } of model.trainingInfo) {
    subgraphs.push(
      [nested(top, 'initialization'), initialization],
      [nested(top, 'algorithm'), algorithm],
    );
  }
  const visitWaitingGraphs = (): void => {
    for (const [scope, graph] of subgraphs) {
      for (const tensor of graph?.initializer ?? []) place(scope, tensor.name, tensor);
      for (const sparse of graph?.sparseInitializer ?? [])
        placeSparse(scope, sparse.values?.name ?? '', sparse);
      for (const node of graph?.node ?? []) visitNode(scope, node);
    }
    subgraphs.length = 0;
  };
  visitWaitingGraphs();
  for (const { name, node: nodes, attributeProto } of model.functions) {
    const scope = nested(top, name);
    for (const node of nodes) visitNode(scope, node);
    for (const attribute of attributeProto) visitAttribute(scope, attribute.name, attribute);
  }
  visitWaitingGraphs();
  return contents;
}

/** Returns the values' bytes if the attribute was a scalar or a list of numbers. */
function toTensorAttribute(attribute: AttributeProto): Uint8Array | undefined {
  // Inside a function, such an attribute only stands for one that the caller supplies.
  const [, type, list] =
    (!attribute.refAttrName && /^value_(float|int)(s?)$/.exec(attribute.name)) || [];
  if (!type) return undefined;
  const values =
    type === 'float'
      ? Float32Array.from(list ? attribute.floats : [attribute.f])
      : BigInt64Array.from(list ? attribute.ints : [attribute.i]);
  const dataType = type === 'float' ? TensorProto_DataType.FLOAT : TensorProto_DataType.INT64;
  const t = create(TensorProtoSchema, { dataType, dims: list ? [BigInt(values.length)] : [] });
  for (const field of ['f', 'i', 'floats', 'ints'] as const)
    clearField(attribute, AttributeProtoSchema.field[field]);
  Object.assign(attribute, { name: 'value', type: AttributeProto_AttributeType.TENSOR, t });
  return new Uint8Array(values.buffer);
}
