// One run of the float model, which shows that the inputs fit it and what a step of training costs.
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { batchesOf, type Examples } from '../../data/batches';
import { spread } from '../../evaluate/samples';
import { segmentsOf } from '../../graph/cutting';
import { blaming, Session } from '../../graph/session';
import type { Feeds, Value } from '../../graph/types';
import { productsOf } from '../model/layers';
import { widthOf } from '../model/layout';
import type { Layer } from '../model/types';
import { sampleFeeds, weightsOf, type Trainee } from './trainee';

/** What else is done to each of a layer's inputs and outputs takes as long as this many multiplications. */
const PER_ELEMENT = 150;
/** And what a step takes however small it is. */
export const PER_STEP = 30e6;

export class Profile {
  private constructor(
    private readonly shapes: Map<Value, number[]>,
    private readonly examples: number,
  ) {}

  /** It knows the inputs and outputs of all layers and blocks, and the values in `wanted`. */
  static async of(
    trainee: Trainee,
    feeds: Feeds,
    context: Context,
    wanted: Value[] = [],
  ): Promise<Profile> {
    const { model, graph, path } = trainee;
    const uses = model.layers.flatMap(productsOf);
    const cuts = segmentsOf(graph).flatMap(({ input, output }) => [input, output]);
    const values = [
      ...new Set([...wanted, ...cuts, ...uses.flatMap(({ input, output }) => [input, output])]),
    ];
    const shapeName = (value: Value): Value => `shape~${value}`;
    const measuring = {
      ...graph,
      nodes: [
        ...graph.nodes,
        ...values.map((x) => ({
          op: 'Shape',
          inputs: [x],
          outputs: [shapeName(x)],
          attributes: {},
        })),
      ],
      outputs: values.map((value) => ({ name: shapeName(value), type: 'int64' as const })),
    };
    const found = await blaming(path, async () =>
      (await Session.ofGraph(measuring, weightsOf(trainee), context.pool.size)).use((session) =>
        session.run(feeds),
      ),
    );
    const shapeOf = (value: Value): number[] =>
      Array.from(found[shapeName(value)].data as BigInt64Array, Number);
    const shapes = new Map(values.map((value) => [value, shapeOf(value)]));
    return new Profile(shapes, Object.values(feeds)[0].shape[0]);
  }

  /** On a few examples, since texts differ in length. */
  static async ofExamples(
    trainee: Trainee,
    { data, indices }: Examples,
    context: Context,
    wanted?: Value[],
  ): Promise<Profile> {
    const batches = await batchesOf({ data, indices: spread(indices, 9) }, 1);
    return Profile.of(trainee, batches[batches.length >> 1].feeds, context, wanted);
  }

  /** On two examples, so that the batch's axis is not taken for another. They are made up if need be. */
  static async ofSample(trainee: Trainee, context: Context, wanted?: Value[]): Promise<Profile> {
    return Profile.of(trainee, await sampleFeeds(trainee, 2), context, wanted);
  }

  /** The most elements that one example has in any value. */
  largest(): number {
    return Math.max(...[...this.shapes.keys()].map((value) => this.sizeOf(value)));
  }

  shapeOf(value: Value): number[] {
    return this.shapes.get(value) ?? [];
  }

  /** For one example. */
  sizeOf(value: Value): number {
    return elementCount(this.shapeOf(value)) / this.examples;
  }

  /** Exactly those of one example in these layers, as they are or in other shapes. */
  multiplyAdds(layers: Layer[], shapes?: Map<Value, number[]>): number {
    const positionsOf = (layer: Layer): number =>
      sum(productsOf(layer).map(({ output }) => this.sizeOf(output))) / layer.channels;
    return sum(layers.map((x) => positionsOf(x) * elementCount(shapes?.get(x.name) ?? x.shape)));
  }

  /** For estimates: one example's forward pass through these layers, with what goes with it. */
  multiplications(layers: Layer[]): number {
    return sum(
      layers.flatMap((layer) =>
        productsOf(layer).map(
          ({ input, output }) =>
            this.sizeOf(output) * (widthOf(layer) + PER_ELEMENT) + this.sizeOf(input) * PER_ELEMENT,
        ),
      ),
    );
  }
}

export function weightCount(layers: Layer[]): number {
  return sum(layers.map(({ shape }) => elementCount(shape)));
}
