// Follows each layer's output channels through the graph, to find what has to go when one of them does.
import { elementCount } from '../../../compute/dtypes';
import { intOf, intsOf } from '../../../graph/attributes';
import type { Graph, Node, Value } from '../../../graph/types';
import { MEASURES, readsOf, Wiring } from '../../../graph/wiring';
import type { Layer } from '../types';

/** Channels that are kept or removed as one, such as those that meet in a residual connection. */
export interface ChannelGroup {
  size: number;
  /** The layers whose filters make them, in the order they run. */
  producers: Layer[];
  /** Why none can be removed, as it would follow "since". */
  obstacle?: string;
}

/** Along an axis: a group's channels one after the other, with `each` elements to a channel. */
export interface Run {
  group: ChannelGroup;
  each: number;
}

interface Track {
  axis: number;
  runs: Run[];
}

/** An axis of a weight or a constant that is indexed by channels. */
export interface Place extends Track {
  value: Value;
  /** Filters make the channels, inputs read them, and the others are biases, scales and the like. */
  role: 'filters' | 'inputs' | 'statistic' | 'other';
  /** For filters: the BatchNorm just after them. */
  norm?: Node;
}

/** A Reshape or a depthwise Conv, whose settings state how many channels there are. */
export interface Mention extends Track {
  node: Node;
}

export interface Coupling {
  groups: ChannelGroup[];
  places: Place[];
  mentions: Mention[];
}

export const IS_OUTPUT = "they are the model's output";

const words = (text: string): Set<string> => new Set(text.split(/\s+/));
/** They treat every channel alike, and each on its own. */
const PASSING = words(`Relu LeakyRelu Elu Selu Gelu Mish Tanh Sigmoid Softplus HardSigmoid HardSwish
  Clip Erf Exp Neg Abs Sqrt Identity Dropout Cast Pad`);
const POOLS = words('MaxPool AveragePool GlobalAveragePool GlobalMaxPool');
const JOINING = words('Add Sub Mul Div Pow Sum Max Min PRelu');
const RESHAPING = words('Reshape Flatten Squeeze Unsqueeze');
const REDUCING = words('ReduceMean ReduceMax ReduceSum');

class Tracer {
  private readonly tracks = new Map<Value, Track>();
  private readonly joinedInto = new Map<ChannelGroup, ChannelGroup>();
  private readonly coupling: Coupling = { groups: [], places: [], mentions: [] };
  private readonly wiring: Wiring;
  private readonly layerAt: Map<Node, Layer>;

  constructor(
    private readonly graph: Graph,
    layers: Layer[],
    private readonly measured: (value: Value) => number[],
  ) {
    this.wiring = new Wiring(graph);
    const own = layers.filter(
      ({ uses, readElsewhere, kind }) =>
        uses.length === 1 && !readElsewhere && kind !== 'embedding',
    );
    this.layerAt = new Map(own.map((layer) => [layer.uses[0].node, layer]));
  }

  trace(): Coupling {
    for (const node of this.graph.nodes) {
      const track = this.follow(node);
      if (track) this.tracks.set(node.outputs[0], track);
    }
    for (const { name } of this.graph.outputs) this.fix(name, IS_OUTPUT);
    const { groups, places, mentions } = this.coupling;
    const settled = <T extends Track>(each: T): T => ({
      ...each,
      runs: each.runs.map((run) => ({ ...run, group: this.root(run.group) })),
    });
    return {
      groups: groups.filter((group) => !this.joinedInto.has(group)),
      places: places.map(settled),
      mentions: mentions.map(settled),
    };
  }

  private follow(node: Node): Track | undefined {
    const layer = this.layerAt.get(node);
    if (layer) return this.throughLayer(node, layer);
    const tracked = readsOf(node).filter((value) => this.tracks.has(value));
    if (tracked.length === 0 || MEASURES.includes(node.op)) return undefined;
    const first = tracked.join() === node.inputs[0] ? this.tracks.get(tracked[0]) : undefined;
    const isPlain =
      !node.domain && node.outputs.slice(1).every((x) => !this.wiring.readersOf(x).length);
    const track = !isPlain
      ? undefined
      : JOINING.has(node.op)
        ? this.throughJoin(node)
        : node.op === 'Concat'
          ? this.throughConcat(node)
          : first && this.throughOne(node, first);
    const why = RESHAPING.has(node.op)
      ? 'they are split up, as into attention heads'
      : JOINING.has(node.op)
        ? 'they join values of a fixed width'
        : `they pass through ${node.op}`;
    if (!track) for (const value of tracked) this.fix(value, why);
    return track;
  }

  private throughLayer(node: Node, layer: Layer): Track | undefined {
    const [[input, , bias], [output]] = [node.inputs, node.outputs];
    const axis = layer.kind === 'convolution' ? 1 : this.shapeOf(output).length - 1;
    const groups = intOf(node, 'group') ?? 1;
    const isDepthwise = node.op === 'Conv' && groups === layer.channels && layer.shape[1] === 1;
    let incoming = this.tracks.get(input);
    if (incoming?.axis !== axis || (groups > 1 && !isDepthwise)) {
      this.fix(input, 'a layer reads them in groups, or along another axis');
      incoming = undefined;
    }
    let runs: Run[];
    if (groups > 1) {
      if (!incoming) return undefined;
      runs = incoming.runs;
      this.coupling.mentions.push({ node, axis, runs });
      for (const { group } of runs) this.root(group).producers.push(layer);
    } else {
      if (incoming) this.place(layer.name, 1 - layer.axis, incoming.runs, 'inputs');
      if (layer.channels === 1) return undefined;
      runs = [this.newRun(layer.channels, [layer])];
    }
    const next = this.wiring.onlyReaderOf(output);
    const norm = next?.op === 'BatchNormalization' ? next : undefined;
    this.place(layer.name, layer.axis, runs, 'filters', norm);
    if (bias) this.place(bias, 0, runs, 'other');
    return { axis, runs };
  }

  private throughOne(node: Node, track: Track): Track | undefined {
    const { op, inputs } = node;
    const { axis, runs } = track;
    const [before, after] = [inputs[0], node.outputs[0]].map((value) => this.shapeOf(value));
    if (PASSING.has(op) || (op === 'Resize' && !inputs[3]))
      return before[axis] === after[axis] ? track : undefined;
    if (POOLS.has(op)) return axis === 1 ? track : undefined;
    if (op === 'BatchNormalization' && axis === 1) {
      inputs.slice(1).forEach((x, at) => this.place(x, 0, runs, at < 2 ? 'other' : 'statistic'));
      return track;
    }
    if (op === 'Transpose')
      return { runs, axis: intsOf(node, 'perm')?.indexOf(axis) ?? before.length - 1 - axis };
    if (REDUCING.has(op)) {
      const given = intsOf(node, 'axes') ?? this.graph.constants.get(inputs[1])?.data ?? [];
      const axes = [...given].map((each) => (Number(each) + before.length) % before.length);
      if (axes.length === 0 || axes.includes(axis)) return undefined;
      const dropped = after.length < before.length ? axes.filter((x) => x < axis).length : 0;
      return { runs, axis: axis - dropped };
    }
    if (!RESHAPING.has(op)) return undefined;
    // The channels stay in order on an axis that has as many elements ahead of it, and holds them all.
    const ahead = elementCount(before.slice(0, axis));
    const to = after.findIndex(
      (size, at) =>
        at > 0 && elementCount(after.slice(0, at)) === ahead && size % before[axis] === 0,
    );
    if (to < 0) return undefined;
    const spread = after[to] / before[axis];
    const moved = { axis: to, runs: runs.map((run) => ({ ...run, each: run.each * spread })) };
    if (op === 'Reshape') this.coupling.mentions.push({ node, ...moved });
    return moved;
  }

  private throughJoin({ inputs, outputs }: Node): Track | undefined {
    const rank = this.shapeOf(outputs[0]).length;
    const operands = inputs.map((value) => {
      const shape = this.shapeOf(value);
      return { value, shape, offset: rank - shape.length, track: this.tracks.get(value) };
    });
    const tracks = operands.flatMap(({ track, offset }) =>
      track ? { ...track, axis: track.axis + offset } : [],
    );
    const [{ axis, runs }] = tracks;
    const wide = operands.filter(({ track, shape, offset }) => !track && shape[axis - offset] > 1);
    if (!wide.every(({ value }) => this.storedShape(value)) || !this.join(tracks)) return undefined;
    for (const { value, offset } of wide) this.place(value, axis - offset, runs, 'other');
    return { axis, runs };
  }

  private throughConcat(node: Node): Track | undefined {
    const rank = this.shapeOf(node.outputs[0]).length;
    const axis = ((intOf(node, 'axis') ?? 0) + rank) % rank;
    const tracks = node.inputs.map((value) => this.tracks.get(value));
    if (tracks.some((track) => track && track.axis !== axis))
      return tracks.every((track) => track !== undefined) && this.join(tracks)
        ? tracks[0]
        : undefined;
    const runs = node.inputs.flatMap(
      (value, at) =>
        tracks[at]?.runs ?? this.newRun(this.shapeOf(value)[axis], [], 'no layer makes them'),
    );
    return { axis, runs };
  }

  /** False, with nothing done, unless they all hold their channels in the same way. */
  private join([first, ...others]: Track[]): boolean {
    const formOf = ({ axis, runs }: Track): string =>
      [axis, ...runs.map(({ group, each }) => `${group.size}x${each}`)].join();
    if (others.some((other) => formOf(other) !== formOf(first))) return false;
    const { groups } = this.coupling;
    for (const { runs } of others)
      runs.forEach((run, at) => {
        const [earlier, later] = [first.runs[at], run]
          .map(({ group }) => this.root(group))
          .sort((a, b) => groups.indexOf(a) - groups.indexOf(b));
        if (earlier === later) return;
        earlier.producers.push(...later.producers);
        earlier.obstacle ??= later.obstacle;
        this.joinedInto.set(later, earlier);
      });
    return true;
  }

  private newRun(size: number, producers: Layer[], obstacle?: string): Run {
    const group = { size, producers, obstacle };
    this.coupling.groups.push(group);
    return { group, each: 1 };
  }

  private place(value: Value, axis: number, runs: Run[], role: Place['role'], norm?: Node): void {
    const size = runs.reduce((total, { group, each }) => total + group.size * each, 0);
    if (this.storedShape(value)?.[axis] === size && this.wiring.onlyReaderOf(value))
      this.coupling.places.push({ value, axis, runs, role, norm });
    else this.fixRuns(runs, 'a tensor of theirs is shared, or is computed');
  }

  private fix(value: Value, why: string): void {
    this.fixRuns(this.tracks.get(value)?.runs ?? [], why);
  }

  private fixRuns(runs: Run[], why: string): void {
    for (const { group } of runs) this.root(group).obstacle ??= why;
  }

  private root(group: ChannelGroup): ChannelGroup {
    const next = this.joinedInto.get(group);
    return next ? this.root(next) : group;
  }

  private storedShape(value: Value): number[] | undefined {
    const constant = this.graph.constants.get(value);
    return constant?.type === 'float32' ? constant.shape : this.graph.weights.get(value);
  }

  private shapeOf(value: Value): number[] {
    const { weights, constants } = this.graph;
    return weights.get(value) ?? constants.get(value)?.shape ?? this.measured(value);
  }
}

/** `shapeOf` knows the inputs and all values that nodes make, on a batch of several examples. */
export function traceChannels(
  graph: Graph,
  layers: Layer[],
  shapeOf: (value: Value) => number[],
): Coupling {
  return new Tracer(graph, layers, shapeOf).trace();
}
