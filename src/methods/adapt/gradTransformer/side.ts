// One of the two models, ready to be fine-tuned from its shared start and scored with any update.
import type { Context } from '../../../compute/context';
import { matrixOf } from '../../../compute/linalg';
import { pause } from '../../../compute/pause';
import { reshuffled } from '../../../compute/random';
import type { Batch } from '../../../data/types';
import { blaming, Session } from '../../../graph/session';
import type { Graph, HostTensor, Value, Weights } from '../../../graph/types';
import { floatsOf } from '../../../graph/weights';
import { adam } from '../../../train/adam';
import { Descender } from '../../../train/descent';
import { withAdapters } from '../../../train/lora';
import type { LossMeter } from '../../../train/meter';
import { weightFeeds, withSlopes } from '../../../train/slopes';
import { fingerprint } from '../../merge/learned/reuse';
import { sourceIn } from '../../model/layers';
import type { Layer } from '../../model/types';
import { byLabels, logitsOf } from '../../training/labels';
import { weightsOf, type Trainee } from '../../training/trainee';
import { chosenLayers, cut, packingOf, plus, startOf, type Packing } from './packing';
import type { Settings } from './settings';

export interface Side {
  trainee: Trainee;
  base: Weights;
  /** Of all the base's weights. */
  hash: string;
  packing: Packing;
  start: Float32Array;
  /** With adapters, if there are any, and its weights that move, in the order of the packing. */
  graph: Graph;
  trainable: Value[];
}

function trainableGraph(
  graph: Graph,
  layers: Layer[],
  { slots, scale }: Packing,
): Pick<Side, 'graph' | 'trainable'> {
  if (scale === undefined) return { graph, trainable: slots.map(({ layer }) => layer) };
  const adapters = slots.flatMap(({ layer, tensors }) => {
    const [a, b] = tensors.map((x) => matrixOf(x.shape[0], x.shape[1], new Float32Array(x.count)));
    const uses = layers.find(({ name }) => name === layer)?.uses ?? [];
    return uses.map(({ input, output }) => ({ a, b, input, output }));
  });
  return withAdapters(graph, adapters, scale);
}

export function hashOf({ model, graph }: Trainee): Promise<string> {
  return fingerprint(graph.weights.keys(), (name) => floatsOf(sourceIn(model, name)));
}

export async function sideOf(trainee: Trainee, settings: Settings): Promise<Side> {
  const layers = chosenLayers(trainee, settings.modules);
  const [base, packing] = [weightsOf(trainee), packingOf(layers, settings)];
  return {
    trainee,
    base,
    hash: await hashOf(trainee),
    packing,
    start: startOf(packing, base, trainee.seed),
    ...trainableGraph(trainee.graph, layers, packing),
  };
}

function frozenOf({ base, trainable }: Side): Weights {
  return new Map([...base].filter(([name]) => !trainable.includes(name)));
}

/** They share the vector's data. */
function unpacked({ packing, trainable }: Side, vector: Float32Array): Weights {
  const spans = packing.slots.flatMap(({ tensors }) => tensors);
  return new Map(trainable.map((name, at) => [name, cut(vector, spans[at])]));
}

/** What all fine-tunes of a job run with. */
export interface Workshop {
  settings: Settings;
  meter: LossMeter;
  context: Context;
}

/** Gives the update after each of the last `snapshots` steps. */
export type Tuner = (
  batches: Batch[],
  random: () => number,
  snapshots?: number,
) => Promise<Float32Array[]>;

/** One session serves many fine-tunes, which may be shorter than making it. */
export function withTuner<T>(
  side: Side,
  { settings, context }: Pick<Workshop, 'settings' | 'context'>,
  onLoss: (loss: number) => void,
  work: (tune: Tuner) => Promise<T>,
): Promise<T> {
  const { trainee, graph, start, trainable: sources } = side;
  const [{ path }, { steps }] = [trainee, settings];
  const { objective } = byLabels(trainee, []);
  return withSlopes({ path, graph, objective, sources }, frozenOf(side), context, (slopes) =>
    work(async (batches, random, snapshots = 1) => {
      const trained = start.slice();
      const moving = unpacked(side, trained);
      const { feeds, slack, yardstick } = byLabels(trainee, batches);
      const order = reshuffled(feeds, random);
      const descender = new Descender({
        path,
        steps,
        slack,
        yardstick,
        parameters: [...moving.values()],
        optimiser: adam({ weightDecay: settings.weight_decay }),
        schedule: { rate: settings.learning_rate, decay: 'linear' },
        largestNorm: settings.clip,
        async slope() {
          const { loss, gradients } = await slopes.at(order.next().value, moving);
          onLoss(loss);
          const all = [...moving].map(
            ([name, { length }]) => gradients.get(name) ?? new Float32Array(length),
          );
          return { loss, gradients: all };
        },
      });
      const updates: Float32Array[] = [];
      for (let step = 0; step < steps; step++) {
        await pause(context);
        await descender.step();
        if (step >= steps - snapshots) updates.push(plus(trained, start, -1));
      }
      return updates;
    }),
  );
}

/** The model's logits for each batch, with each update in turn, as `read` sums them up. */
export function withUpdates<T>(
  side: Side,
  updates: Float32Array[],
  batches: Batch[],
  read: (logits: HostTensor[]) => T,
  context: Context,
): Promise<T[]> {
  const name = logitsOf(side.trainee.graph);
  const graph = { ...side.graph, outputs: [{ name, type: 'inferred' as const }] };
  return blaming(side.trainee.path, async () =>
    (await Session.ofGraph(graph, frozenOf(side), context.pool.size)).use(async (session) => {
      const found: T[] = [];
      for (const update of updates) {
        const moving = weightFeeds(graph, unpacked(side, plus(side.start, update)));
        const logits: HostTensor[] = [];
        for (const { feeds } of batches) {
          await pause(context);
          logits.push((await session.run({ ...feeds, ...moving }))[name]);
        }
        found.push(read(logits));
      }
      return found;
    }),
  );
}
