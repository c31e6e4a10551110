// Carries the ranges that BatchNorm's parameters promise through a graph, to its layers' inputs.
import { floatOf, intOf, intsOf } from '../../../graph/attributes';
import { bytesOf } from '../../../graph/elementTypes';
import type { Checkpoint } from '../../../checkpoint/types';
import type { Graph, Node, Value } from '../../../graph/types';
import { floatsOf, readFloats } from '../../../graph/weights';
import { Wiring } from '../../../graph/wiring';
import {
  added,
  around,
  clipping,
  hardGated,
  SILU,
  through,
  type Activation,
  type Channel,
} from './intervals';

/** A value whose channels lie along axis 1. */
export interface Known {
  channels: Channel[];
  /** It has no axes after the channels'. */
  flat?: boolean;
  /** Each channel holds one position. */
  pooled?: boolean;
  /** Each entry stands for a run of axis 1, as after a Flatten. */
  repeated?: boolean;
}

/** They leave each channel's values within its interval. */
const KEEPING = ['Identity', 'Dropout', 'Cast', 'MaxPool', 'AveragePool', 'Resize', 'Upsample'];
const POOLING = ['GlobalAveragePool', 'GlobalMaxPool'];
const GATES = ['Sigmoid', 'HardSigmoid'];
/** Their output has as many axes as their first input. */
const RANK_KEEPING = ['MatMul', 'Add', 'Relu', 'Clip', 'Identity', 'Dropout', 'Cast'];

export class Propagation {
  private readonly known: Map<Value, Known>;
  private readonly wiring: Wiring;

  constructor(
    private readonly graph: Graph,
    private readonly checkpoint: Checkpoint,
    inputs: Map<Value, Known>,
    private readonly lambda: number,
  ) {
    this.known = new Map(inputs);
    this.wiring = new Wiring(graph);
    for (const node of graph.nodes) {
      const found = node.domain ? undefined : this.outputOf(node);
      if (found) this.known.set(node.outputs[0], found);
    }
  }

  of(value: Value): Known | undefined {
    return this.known.get(value);
  }

  private outputOf(node: Node): Known | undefined {
    const { op, inputs } = node;
    if (op === 'BatchNormalization') return this.normalized(node);
    if (op === 'Mul') return this.gated(inputs[0], inputs[1]) ?? this.gated(inputs[1], inputs[0]);
    const input = this.of(inputs[0]);
    if (!input) return undefined;
    if (KEEPING.includes(op)) return { ...input, pooled: input.flat && input.pooled };
    if (POOLING.includes(op)) return { ...input, pooled: true };
    if (op === 'Flatten' || op === 'Reshape' || op === 'Squeeze')
      return this.flattened(node, input);
    if (op === 'ReduceMean') return this.averaged(node, input);
    if (op === 'Pad') return this.padded(node, input);
    if (op === 'Concat') return this.joined(node, input);
    if (op === 'Add') return this.summed(input, this.of(inputs[1]));
    const activation = this.activationOf(node);
    return activation && this.activated(activation, input);
  }

  /** The running mean and variance describe its input. Its output has beta and gamma for them. */
  private normalized({ inputs }: Node): Known | undefined {
    const [gamma, beta] = [this.numbersOf(inputs[1]), this.numbersOf(inputs[2])];
    if (!gamma || beta?.length !== gamma.length) return undefined;
    const flat = this.isFlat(inputs[0]);
    const channels = beta.map((mean, at) => around(mean, gamma[at], this.lambda));
    return { channels, flat, pooled: flat };
  }

  private activationOf(node: Node): Activation | undefined {
    if (node.op === 'Relu') return clipping(0, Infinity);
    if (node.op === 'HardSwish') return hardGated();
    if (node.op !== 'Clip') return undefined;
    const bound = (index: number, name: string, open: number): number | undefined =>
      node.inputs[index] ? this.numbersOf(node.inputs[index])?.[0] : (floatOf(node, name) ?? open);
    const [low, high] = [bound(1, 'min', -Infinity), bound(2, 'max', Infinity)];
    return low === undefined || high === undefined ? undefined : clipping(low, high);
  }

  private activated(activation: Activation, input: Known): Known {
    return { ...input, channels: input.channels.map((channel) => through(activation, channel)) };
  }

  /** A value that gates itself is SiLU or HardSwish, written out. */
  private gated(value: Value, by: Value): Known | undefined {
    const [input, gate] = [this.of(value), this.wiring.producerOf(by)];
    if (!input || !gate || !GATES.includes(gate.op)) return undefined;
    if (gate.inputs[0] !== value) return input;
    const hard = hardGated(floatOf(gate, 'alpha') ?? 0.2, floatOf(gate, 'beta') ?? 0.5);
    return this.activated(gate.op === 'Sigmoid' ? SILU : hard, input);
  }

  private summed(a: Known, b?: Known): Known | undefined {
    if (b?.channels.length !== a.channels.length || Boolean(a.flat) !== Boolean(b.flat))
      return undefined;
    const channels = a.channels.map((channel, at) => added(channel, b.channels[at], this.lambda));
    return { ...a, channels, pooled: a.pooled && b.pooled };
  }

  private joined(node: Node, first: Known): Known | undefined {
    const parts = node.inputs.map((input) => this.of(input));
    const axis = intOf(node, 'axis');
    if (axis !== 1 && !(axis === -1 && first.flat)) return undefined;
    if (!parts.every((part): part is Known => part !== undefined && !part.repeated))
      return undefined;
    return { ...first, channels: parts.flatMap(({ channels }) => channels) };
  }

  private padded(node: Node, input: Known): Known | undefined {
    const [, given, filler, axes] = node.inputs;
    const pads = given ? this.numbersOf(given) : intsOf(node, 'pads');
    const fill = filler ? this.numbersOf(filler)?.[0] : (floatOf(node, 'value') ?? 0);
    const keepsChannels = pads?.[1] === 0 && pads[pads.length / 2 + 1] === 0;
    return keepsChannels && fill === 0 && !axes ? { ...input, pooled: false } : undefined;
  }

  private averaged(node: Node, input: Known): Known | undefined {
    const axes = this.axesOf(node);
    if (!['2,3', '-1,-2'].includes(String(axes?.toSorted()))) return undefined;
    return { ...input, pooled: true, flat: intOf(node, 'keepdims') === 0 };
  }

  private flattened(node: Node, input: Known): Known | undefined {
    const target = this.wiring.producerOf(node.inputs[1]);
    const isFlat = {
      Flatten: (intOf(node, 'axis') ?? 1) === 1,
      Squeeze: ['2,3', '-1,-2'].includes(String(this.axesOf(node)?.toSorted())),
      // An export with a varying batch joins its two sizes at run time.
      Reshape:
        (target?.op === 'Concat' ? target.inputs : this.numbersOf(node.inputs[1]))?.length === 2,
    }[node.op];
    const repeated = Boolean(input.repeated) || !input.pooled;
    return isFlat ? { channels: input.channels, flat: true, pooled: true, repeated } : undefined;
  }

  private axesOf(node: Node): number[] | undefined {
    return intsOf(node, 'axes') ?? this.numbersOf(node.inputs[1]);
  }

  private isFlat(value: Value): boolean {
    const node = this.wiring.producerOf(value);
    if (this.known.has(value)) return Boolean(this.of(value)?.flat);
    if (!node) return this.graph.inputs.find(({ name }) => name === value)?.shape?.length === 2;
    if (!RANK_KEEPING.includes(node.op)) return node.op === 'Gemm' || node.op === 'Flatten';
    return this.isFlat(node.inputs.find((input) => !this.graph.weights.has(input)) ?? '');
  }

  /** Of a weight or a constant. */
  private numbersOf(value: Value): number[] | undefined {
    const tensor = this.graph.weights.has(value) ? this.checkpoint.byName.get(value) : undefined;
    if (tensor) return [...readFloats(tensor)];
    const constant = this.graph.constants.get(value);
    if (constant?.type === 'float16') {
      const [count, storage] = [constant.data.length, { bytes: bytesOf(constant) }];
      return [...floatsOf({ tensor: value, path: '', dtype: 'F16', count, storage })];
    }
    if (constant) return Array.from<number | bigint, number>(constant.data, Number);
    const node = this.wiring.producerOf(value);
    return node?.op === 'Cast' || node?.op === 'Identity'
      ? this.numbersOf(node.inputs[0])
      : undefined;
  }
}
