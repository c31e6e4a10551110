// The ONNX model of one matrix product.
import { create, toBinary } from '@bufbuild/protobuf';
import { AttributeProto_AttributeType, ModelProtoSchema, TensorProto_DataType } from 'onnx-buf';

export type Precision = 'float32' | 'float64';

export function productModel(precision: Precision, transA: boolean, transB: boolean): Uint8Array {
  const elemType = TensorProto_DataType[precision === 'float32' ? 'FLOAT' : 'DOUBLE'];
  const [left, right, product] = ['left', 'right', 'product'].map((name) => ({
    name,
    type: { value: { case: 'tensorType' as const, value: { elemType } } },
  }));
  const attribute = Object.entries({ transA, transB }).map(([name, isSet]) => ({
    name,
    type: AttributeProto_AttributeType.INT,
    i: BigInt(isSet),
  }));
  const node = [{ opType: 'Gemm', input: ['left', 'right'], output: ['product'], attribute }];
  const graph = { name: 'product', node, input: [left, right], output: [product] };
  const model = { irVersion: 8n, opsetImport: [{ version: 17n }], graph };
  return toBinary(ModelProtoSchema, create(ModelProtoSchema, model));
}
