// Captures what a model computes on examples, a stretch of its graph at a time.
import type { Context } from '../../../compute/context';
import { GramAccumulator, innerProduct, scaleInPlace, type Matrix } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { batchesOf, batchSize } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { blaming } from '../../../graph/session';
import { Stepper, type Visit } from '../../../graph/stepper';
import type { Feeds, Graph, Value, Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { examplesOf } from './examples';
import { inputRows, layersOf, type Layer } from './layers';
import type { Expert } from './lesson';

export type LateReader = (name: Value) => Float32Array | Promise<Float32Array>;

export async function readAll(names: Iterable<Value>, read: LateReader): Promise<Weights> {
  const weights: Weights = new Map();
  for (const name of names) weights.set(name, await read(name));
  return weights;
}

/** Batches on their way through a model. It only goes forward, and reads weights as it reaches them. */
export class Flow {
  private readonly stepper: Stepper;

  constructor(
    private readonly model: { path: string; graph: Graph },
    readonly batches: Batch[],
    read: LateReader,
    context: Context,
  ) {
    this.stepper = new Stepper(
      model.graph,
      batches.map(({ feeds }) => feeds),
      async (graph) => ({ graph, weights: await readAll(graph.weights.keys(), read) }),
      context,
    );
  }

  /** Moves on to these values, and shows them batch by batch. */
  visit(values: Value[], visit: Visit): Promise<void> {
    const { path } = this.model;
    return blaming(path, () =>
      this.stepper.advance([...new Set(values)], (found, batch) => {
        // Sides such as masks may rightly be infinite.
        const { data } = found[values[0]];
        if (data instanceof Float32Array && !Number.isFinite(innerProduct(data, data)))
          throw new InputError(
            path,
            `On these examples its value "${values[0]}" is NaN or infinite.`,
            'Check the data and the model.',
          );
        return visit(found, batch);
      }),
    );
  }

  /** Moves on to these values, and returns them for every batch. */
  async take(values: Value[]): Promise<Feeds[]> {
    const taken: Feeds[] = [];
    await this.visit(values, (found) => {
      taken.push(Object.fromEntries(values.map((value) => [value, found[value]])));
    });
    return taken;
  }
}

/** The mean of x xᵀ over the rows that a layer multiplies, for each of its groups. */
export class SecondMoment {
  private readonly sums: GramAccumulator[];

  constructor(private readonly layer: Layer) {
    this.sums = Array.from(
      { length: layer.groups },
      () => new GramAccumulator(layer.inputs, { precision: 'float32' }),
    );
  }

  async add(context: Context, batch: Batch, found: Feeds): Promise<void> {
    const groups = inputRows(this.layer, batch, found[this.layer.input]);
    for (const [group, rows] of groups.entries()) await this.sums[group].add(context, rows);
  }

  async means(context: Context): Promise<Matrix[]> {
    const means: Matrix[] = [];
    for (const accumulator of this.sums) {
      const { gram, count } = await accumulator.sums(context);
      scaleInPlace(gram.data, 1 / count);
      means.push(gram);
    }
    return means;
  }
}

/** About a transformer's block. */
const LAYERS_AT_ONCE = 6;

export function inRuns<T>(layers: T[]): T[][] {
  return Array.from({ length: Math.ceil(layers.length / LAYERS_AT_ONCE) }, (_, run) =>
    layers.slice(run * LAYERS_AT_ONCE, (run + 1) * LAYERS_AT_ONCE),
  );
}

const PROBES = 8;
/** What else is done to each output of a layer, such as norms and activations, takes as long as this many. */
export const PER_OUTPUT = 250;

const probed = new WeakMap<Expert[], number>();

/** Of one example's forward pass, on average. Running a few also shows that the data fits the model. */
export async function multiplicationsPerExample(
  experts: Expert[],
  context: Context,
): Promise<number> {
  const known = experts.some(({ examples }) => examples) ? probed.get(experts) : 0;
  if (known !== undefined) return known;
  const batches: Batch[] = [];
  for (const expert of experts.filter(({ examples }) => examples))
    batches.push(...(await batchesOf(examplesOf(expert, Math.ceil(PROBES / experts.length)), 1)));
  const flow = new Flow(experts[0], batches, experts[0].read, context);
  let multiplications = 0;
  for (const layers of inRuns(layersOf(experts[0]))) {
    await flow.visit(
      layers.map(({ output }) => output),
      (found) => {
        for (const { output, inputs } of layers)
          multiplications += found[output].data.length * (inputs + PER_OUTPUT);
      },
    );
  }
  const each = multiplications / sum(batches.map(batchSize));
  probed.set(experts, each);
  return each;
}
