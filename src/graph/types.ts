// An ONNX graph as plain data, with its weights named but held outside it.
import type { AttributeProto, FunctionProto } from 'onnx-buf';

/** The name of a tensor that flows through a graph. Empty text is an omitted optional input. */
export type Value = string;

/** As onnxruntime names them. */
export type ElementType =
  | 'float32'
  | 'float64'
  | 'float16'
  | 'int64'
  | 'int32'
  | 'int16'
  | 'int8'
  | 'uint64'
  | 'uint32'
  | 'uint16'
  | 'uint8'
  | 'bool';

export type TypedData =
  | Float32Array
  | Float64Array
  | BigInt64Array
  | BigUint64Array
  | Int32Array
  | Uint32Array
  | Int16Array
  | Uint16Array
  | Int8Array
  | Uint8Array;

export interface HostTensor {
  type: ElementType;
  shape: number[];
  data: TypedData;
}

/** A bare number is an integer. What has no simpler form stays as the file had it. */
export type Attribute =
  | number
  | number[]
  | string
  | { float: number }
  | { tensor: HostTensor }
  | { proto: AttributeProto };

export interface Node {
  name?: string;
  op: string;
  /** Absent for ONNX's own operators. */
  domain?: string;
  inputs: Value[];
  outputs: Value[];
  attributes: Record<string, Attribute>;
}

export interface Port {
  name: Value;
  type: ElementType;
  /** Text names a size that varies. Absent where even the rank is unknown. */
  shape?: (number | string)[];
}

/** The runtime works out the type of a value that is only looked at, such as a layer's input. */
export type Output = Omit<Port, 'type'> & { type: ElementType | 'inferred' };

export interface Graph {
  /** The version of ONNX's own operators. */
  opset: number;
  otherOpsets: Map<string, number>;
  inputs: Port[];
  outputs: Output[];
  /** In the order they can run. */
  nodes: Node[];
  /** The shapes of the float32 weights, each named as its checkpoint names it. */
  weights: Map<Value, number[]>;
  constants: Map<Value, HostTensor>;
  functions: FunctionProto[];
}

/** The values of a graph's weights. */
export type Weights = Map<Value, Float32Array>;

export type Feeds = Record<Value, HostTensor>;

/** What the first output of a network is. */
export type Task =
  /** Logits [batch, classes], of a text, an image or any arrays. */
  | 'classification'
  /** Logits [batch, tokens, classes]. */
  | 'token_classification'
  /** Logits [batch, tokens, vocabulary] of each next token. */
  | 'language_model'
  /** Scores of classes at many places, with boxes in a second output. */
  | 'detection'
  /** Among its outputs, what a decoder makes of a z that was drawn from an encoder. */
  | 'vae'
  /** Hidden states [batch, width] or [batch, tokens, width]. */
  | 'features';

/**
 * Built graphs take int64 `input_ids`, `attention_mask` and perhaps `token_type_ids`, padded on
 * the right, or float32 `pixel_values` [batch, channels, height, width].
 */
export interface Network {
  graph: Graph;
  task: Task;
  /** Of a built graph's output, which an ONNX file has to declare. */
  outputShape?: Port['shape'];
}
