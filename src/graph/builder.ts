import { elementCount } from '../compute/dtypes';
import type { Attribute, ElementType, Graph, HostTensor, Port, Value } from './types';

const OPSET = 20;

export function floatTensor(values: ArrayLike<number>, shape = [values.length]): HostTensor {
  return {
    type: 'float32',
    shape,
    data: values instanceof Float32Array ? values : Float32Array.from(values),
  };
}

export function intTensor(values: ArrayLike<number>, shape = [values.length]): HostTensor {
  return { type: 'int64', shape, data: BigInt64Array.from(Array.from(values), BigInt) };
}

function emptyGraph(): Graph {
  return {
    opset: OPSET,
    otherOpsets: new Map(),
    inputs: [],
    outputs: [],
    nodes: [],
    weights: new Map(),
    constants: new Map(),
    functions: [],
  };
}

/** Adds nodes to a new graph, or to a copy of one. */
export class GraphBuilder {
  readonly graph: Graph;
  private readonly taken: Set<Value>;
  private readonly smallConstants = new Map<string, Value>();

  constructor(start: Graph = emptyGraph()) {
    const { inputs, outputs, nodes, weights, constants } = start;
    this.graph = {
      ...start,
      inputs: [...inputs],
      outputs: [...outputs],
      nodes: [...nodes],
      weights: new Map(weights),
      constants: new Map(constants),
    };
    this.taken = new Set([
      ...inputs.map(({ name }) => name),
      ...nodes.flatMap((node) => node.outputs),
      ...weights.keys(),
      ...constants.keys(),
    ]);
  }

  input(name: Value, type: ElementType, shape?: Port['shape']): Value {
    this.taken.add(name);
    this.graph.inputs.push({ name, type, shape });
    return name;
  }

  /** Declaring a weight twice, as tied layers do, gives the same value. */
  weight(name: Value, shape: number[]): Value {
    this.taken.add(name);
    this.graph.weights.set(name, shape);
    return name;
  }

  /** Makes a value an output of the graph, under a name of its own. */
  output(name: Value, value: Value, type: ElementType = 'float32'): Value {
    this.taken.add(name);
    this.graph.nodes.push({ op: 'Identity', inputs: [value], outputs: [name], attributes: {} });
    this.graph.outputs.push({ name, type });
    return name;
  }

  constant(tensor: HostTensor): Value {
    const key =
      elementCount(tensor.shape) <= 8
        ? [tensor.type, tensor.shape, tensor.data].join(';')
        : undefined;
    const name = (key && this.smallConstants.get(key)) ?? this.freshName('constant');
    if (key) this.smallConstants.set(key, name);
    this.graph.constants.set(name, tensor);
    return name;
  }

  /** A float32 scalar. */
  float(value: number): Value {
    return this.constant(floatTensor([value], []));
  }

  /** An int64 scalar. */
  int(value: number): Value {
    return this.constant(intTensor([value], []));
  }

  /** An int64 vector, as shapes and axes are. */
  ints(values: number[]): Value {
    return this.constant(intTensor(values));
  }

  op(op: string, inputs: Value[], attributes: Record<string, Attribute> = {}): Value {
    return this.opWithOutputs(op, inputs, 1, attributes)[0];
  }

  opWithOutputs(
    op: string,
    inputs: Value[],
    outputCount: number,
    attributes: Record<string, Attribute> = {},
  ): Value[] {
    const outputs = Array.from({ length: outputCount }, () => this.freshName(op));
    this.graph.nodes.push({ op, inputs, outputs, attributes });
    return outputs;
  }

  private freshName(hint: string): Value {
    let name = `${hint}~${this.taken.size}`;
    while (this.taken.has(name)) name += '~';
    this.taken.add(name);
    return name;
  }
}
