// Follows a graph's values back to the stored tensors they come from.
import type { GraphProto, ModelProto, NodeProto, TensorProto } from 'onnx-buf';
import { attribute } from '../onnx/usage';
import type { Tensor } from '../types';

/** A stored tensor, and the nodes that its values pass on their way, nearest to it first. */
export interface Origin {
  tensor: Tensor;
  via: NodeProto[];
}

interface Scope {
  values: Map<string, NodeProto | Tensor | undefined>;
  outer?: Scope;
}

/** These hand on the values of their first input, or some of them. */
export const MOVES = ['Identity', 'Transpose', 'Gather', 'Reshape', 'Squeeze', 'Unsqueeze'];
const LONGEST_WAY = 8;

export function integerAttribute(node: NodeProto, name: string, otherwise: number): number {
  return Number(attribute(node, name)?.i ?? otherwise);
}

export function passes({ via }: Origin, ...operators: string[]): boolean {
  return via.some(({ opType }) => operators.includes(opType));
}

export class GraphValues {
  private readonly scopes = new Map<NodeProto, Scope>();
  private readonly readers = new Map<NodeProto, NodeProto[]>();

  constructor(model: ModelProto, tensors: Map<TensorProto | undefined, Tensor>) {
    type Body = Pick<GraphProto, 'node'> & Partial<Pick<GraphProto, 'initializer'>>;
    const bodies: [Body | undefined, Scope?][] = [model.graph, ...model.functions].map((body) => [
      body,
    ]);
    for (const [body, outer] of bodies) {
      const scope: Scope = { values: new Map(), outer };
      for (const proto of body?.initializer ?? []) scope.values.set(proto.name, tensors.get(proto));
      for (const node of body?.node ?? []) {
        this.scopes.set(node, scope);
        const value = node.opType === 'Constant' ? tensors.get(attribute(node, 'value')?.t) : node;
        for (const output of node.output) scope.values.set(output, value);
        for (const { g, graphs } of node.attribute)
          for (const graph of [g, ...graphs]) if (graph) bodies.push([graph, scope]);
      }
    }
    for (const node of this.nodes()) {
      node.input.forEach((_, input) => {
        const producer = this.producer(node, input);
        if (!producer) return;
        if (!this.readers.has(producer)) this.readers.set(producer, []);
        this.readers.get(producer)?.push(node);
      });
    }
  }

  nodes(): Iterable<NodeProto> {
    return this.scopes.keys();
  }

  readersOf(node: NodeProto): NodeProto[] {
    return this.readers.get(node) ?? [];
  }

  producer(node: NodeProto, input: number): NodeProto | undefined {
    const found = this.lookUp(node, input);
    return found && 'opType' in found ? found : undefined;
  }

  /** Undefined unless the input is a stored tensor, after nothing but these operators. */
  origin(node: NodeProto, input: number | undefined, through = MOVES): Origin | undefined {
    const via: NodeProto[] = [];
    let found = input === undefined ? undefined : this.lookUp(node, input);
    while (found && 'opType' in found) {
      if (!through.includes(found.opType) || via.unshift(found) > LONGEST_WAY) return undefined;
      found = this.lookUp(found, 0);
    }
    return found && { tensor: found, via };
  }

  private lookUp(node: NodeProto, input: number): NodeProto | Tensor | undefined {
    const name = node.input[input];
    for (let scope = this.scopes.get(node); name && scope; scope = scope.outer)
      if (scope.values.has(name)) return scope.values.get(name);
    return undefined;
  }
}
