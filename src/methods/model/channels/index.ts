// A model's channels: which can go, what each is worth, and the narrower graph without them.
import { groupBy } from '../../../analysis/modules';
import {
  NARROWING_VERSION,
  selectFrom,
  shapeAfter,
  type NarrowingRecord,
  type Selection,
} from '../../../checkpoint/narrowing';
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf } from '../../../compute/numbers';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Graph, Node, Value, Weights } from '../../../graph/types';
import { withoutUnused } from '../../../graph/wiring';
import { InputError } from '../../../protocol/errors';
import { formatList, plural } from '../../../protocol/format';
import { Profile } from '../../training/profile';
import { checkNoControlFlow, type Trainee } from '../../training/trainee';
import { applyNorm, type NormUse } from './norms';
import {
  IS_OUTPUT,
  traceChannels,
  type ChannelGroup,
  type Coupling,
  type Place,
  type Run,
} from './trace';

export type { ChannelGroup, Place };

/** The channels that stay, in their new order. A group that is absent keeps all. */
export type Kept = Map<ChannelGroup, number[]>;
/** How many stay. */
export type Widths = Map<ChannelGroup, number>;

/** A graph with fewer channels than its model's. */
export interface Narrowing {
  graph: Graph;
  record: NarrowingRecord;
}

function indicesOf(runs: Run[], kept: Kept): number[] {
  let start = 0;
  return runs.flatMap(({ group, each }) => {
    const first = start;
    start += group.size * each;
    return (kept.get(group) ?? allOf(group.size)).flatMap((channel) =>
      allOf(each).map((at) => first + channel * each + at),
    );
  });
}

/** Calls `visit` with each element's place, and its index along the axis. */
function forEachAlong(
  shape: number[],
  axis: number,
  visit: (at: number, index: number) => void,
): void {
  const [count, inner] = [shape, shape.slice(axis + 1)].map(elementCount);
  for (let at = 0; at < count; at++) visit(at, Math.floor(at / inner) % shape[axis]);
}

export class Channels {
  /** Those that can be narrowed, in the order they run. */
  readonly groups: ChannelGroup[];
  readonly places: Place[];

  private constructor(
    private readonly trainee: Trainee,
    readonly profile: Profile,
    private readonly coupling: Coupling,
  ) {
    this.groups = coupling.groups.filter(({ obstacle }) => !obstacle);
    this.places = coupling.places.filter(({ runs }) => runs.some(({ group }) => !group.obstacle));
  }

  /** Refuses a model none of whose channels can be removed. */
  static async of(trainee: Trainee, context: Context): Promise<Channels> {
    const { graph, model, path } = trainee;
    checkNoControlFlow(trainee, 'removing channels');
    const values = graph.nodes.flatMap(({ op, outputs }) =>
      /Sequence|Optional/.test(op) ? [] : outputs[0],
    );
    const profile = await Profile.ofSample(trainee, context, [
      ...graph.inputs.map(({ name }) => name),
      ...values,
    ]);
    const coupling = traceChannels(graph, model.layers, (value) => profile.shapeOf(value));
    const channels = new Channels(trainee, profile, coupling);
    if (channels.groups.length > 0) return channels;
    throw new InputError(
      path,
      ['None of its channels can be removed.', ...channels.notes()].join(' '),
      'Prune single weights, or name a smaller student.',
    );
  }

  /** Says which layers keep their width and why, apart from those of the output. */
  notes(): string[] {
    const fixed = this.coupling.groups.filter(
      ({ obstacle, producers }) => obstacle && obstacle !== IS_OUTPUT && producers.length,
    );
    return [...groupBy(fixed, ({ obstacle }) => obstacle)].map(([why, groups]) => {
      const names = groups.flatMap(({ producers }) => producers.map(({ module }) => module));
      return `All channels stay in ${plural(names.length, 'layer')}, since ${why}: ${formatList(names, 3)}.`;
    });
  }

  /** Of all weights. */
  shapes(widths: Widths): Map<Value, number[]> {
    const shapes = new Map(this.trainee.graph.weights);
    for (const { value, axis, runs } of this.places) {
      const size = runs.reduce(
        (total, { group, each }) => total + (widths.get(group) ?? group.size) * each,
        0,
      );
      const shape = shapes.get(value);
      if (shape) shapes.set(value, shape.with(axis, size));
    }
    return shapes;
  }

  /** For one example, in the layers. */
  multiplyAdds(widths: Widths = new Map()): number {
    return this.profile.multiplyAdds(this.trainee.model.layers, this.shapes(widths));
  }

  /**
   * Per channel: the sum of the squares of its weights in this role, and how many those are.
   * `norms` says what becomes of filters that have a BatchNorm.
   */
  squares(
    group: ChannelGroup,
    weights: Weights,
    role: 'filters' | 'inputs',
    norms?: NormUse,
  ): { sums: Float64Array; count: number } {
    const sums = new Float64Array(group.size);
    let count = 0;
    for (const { value, axis, runs, norm } of this.places.filter((place) => place.role === role)) {
      const [values, shape] = [weights.get(value), this.shapeOf(value)];
      if (!values || !runs.some((run) => run.group === group)) continue;
      const along = new Float64Array(shape[axis]);
      forEachAlong(shape, axis, (at, index) => (along[index] += values[at] * values[at]));
      if (norms && norm) applyNorm(along, norm, weights, norms);
      let index = 0;
      for (const run of runs) {
        const length = run.group.size * run.each;
        if (run.group === group) {
          for (let at = 0; at < length; at++) sums[Math.floor(at / run.each)] += along[index + at];
          count += (run.each * values.length) / shape[axis];
        }
        index += length;
      }
    }
    return { sums, count };
  }

  /** A group's channels, the largest first: by the norm of their filters times that of the weights that read them. */
  ranking(group: ChannelGroup, weights: Weights, norms: NormUse = 'folded'): number[] {
    const [made, read] = (['filters', 'inputs'] as const).map(
      (role) => this.squares(group, weights, role, norms).sums,
    );
    return allOf(group.size).sort((a, b) => made[b] * read[b] - made[a] * read[a]);
  }

  /** The largest of each group, in their old order. */
  largest(widths: Widths, weights: Weights, norms?: NormUse): Kept {
    return new Map(
      [...widths].map(([group, width]) => [
        group,
        this.ranking(group, weights, norms)
          .slice(0, width)
          .sort((a, b) => a - b),
      ]),
    );
  }

  /** Zeros that make the full graph compute what the narrowed one does. Stored statistics have none. */
  masks(kept: Kept, roles: Place['role'][] = ['filters', 'inputs', 'other']): Weights {
    const masks: Weights = new Map();
    for (const { value, axis, runs, role } of this.places) {
      const shape = this.trainee.graph.weights.get(value);
      if (!shape || !roles.includes(role)) continue;
      const stays = new Float32Array(shape[axis]);
      for (const index of indicesOf(runs, kept)) stays[index] = 1;
      const mask = masks.get(value) ?? new Float32Array(elementCount(shape)).fill(1);
      forEachAlong(shape, axis, (at, index) => (mask[at] *= stays[index]));
      masks.set(value, mask);
    }
    return masks;
  }

  /** From weights of the full shapes. Those that lose nothing are the arrays that were given. */
  slice(weights: Weights, kept: Kept): Weights {
    const selections = this.selections(kept);
    return new Map(
      [...weights].map(([name, values]) => [
        name,
        selectFrom(values, this.shapeOf(name), selections.get(name) ?? []),
      ]),
    );
  }

  narrowing(kept: Kept): Narrowing {
    const builder = new GraphBuilder(this.trainee.graph);
    const { weights, constants, nodes } = builder.graph;
    const lists = new Map<string, number>();
    const listOf = (indices: number[]): number => {
      const key = JSON.stringify(indices);
      if (!lists.has(key)) lists.set(key, lists.size);
      return lists.get(key) ?? 0;
    };
    const tensors: NarrowingRecord['tensors'] = [];
    for (const [name, selections] of this.selections(kept)) {
      const shape = this.shapeOf(name);
      const [after, data] = [shapeAfter(shape, selections), constants.get(name)?.data];
      if (data)
        constants.set(
          name,
          floatTensor(selectFrom(data as Float32Array, shape, selections), after),
        );
      else weights.set(name, after);
      tensors.push({ name, shape, axes: selections.map(([axis, each]) => [axis, listOf(each)]) });
    }
    const mentions = new Map(this.coupling.mentions.map((each) => [each.node, each]));
    for (const node of nodes.splice(0)) {
      const mention = mentions.get(node);
      const isTouched = mention?.runs.some(({ group }) => kept.has(group));
      nodes.push(
        mention && isTouched
          ? this.restated(builder, node, mention.axis, indicesOf(mention.runs, kept).length)
          : node,
      );
    }
    return {
      graph: withoutUnused(builder.graph),
      record: {
        version: NARROWING_VERSION,
        lists: [...lists.keys()].map((key) => JSON.parse(key) as number[]),
        tensors,
      },
    };
  }

  private restated(builder: GraphBuilder, node: Node, axis: number, size: number): Node {
    if (node.op === 'Conv') return { ...node, attributes: { ...node.attributes, group: size } };
    const [input, target] = node.inputs;
    const stated = builder.graph.constants.get(target)?.data;
    if (stated)
      return { ...node, inputs: [input, builder.ints([...stated].map(Number).with(axis, size))] };
    // The graph works the shape out, so the one size is put in afterwards.
    const isAxis = allOf(this.profile.shapeOf(node.outputs[0]).length).map((at) =>
      Number(at === axis),
    );
    const others = builder.op('Mul', [target, builder.ints(isAxis.map((is) => 1 - is))]);
    return {
      ...node,
      inputs: [input, builder.op('Add', [others, builder.ints(isAxis.map((is) => is * size))])],
    };
  }

  private selections(kept: Kept): Map<Value, Selection[]> {
    const touched = this.places.filter(({ runs }) => runs.some(({ group }) => kept.has(group)));
    return new Map(
      [...groupBy(touched, ({ value }) => value)].map(([name, places]) => [
        name,
        places.map(({ axis, runs }): Selection => [axis, indicesOf(runs, kept)]),
      ]),
    );
  }

  private shapeOf(value: Value): number[] {
    const { weights, constants } = this.trainee.graph;
    return weights.get(value) ?? constants.get(value)?.shape ?? [];
  }
}
