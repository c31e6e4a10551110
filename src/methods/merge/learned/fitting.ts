// Fits one block to targets, by learning how far each weight goes along some directions.
import type { Context } from '../../../compute/context';
import { addScaled } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { GraphBuilder } from '../../../graph/builder';
import { addCopy, snapshotOf } from '../../../graph/copies';
import { withPorts, type Block } from '../../../graph/cutting';
import { Session } from '../../../graph/session';
import type { Feeds, Value, Weights } from '../../../graph/types';
import { adamOnCoefficients, type AdamSettings } from '../../../train/adam';
import { descend } from '../../../train/descent';
import { cosineDistance, squaredDistance } from '../../../train/losses';
import { weightFeeds, withSlopes, type Slopes } from '../../../train/slopes';
import type { TrainableBlock } from './blocks';

export type Distance = 'cosine' | 'squared';

export const [TARGET, ROW_WEIGHTS] = ['fitting~target', 'fitting~rows'];

export function distanceOf(
  builder: GraphBuilder,
  distance: Distance,
  values: Value,
  targets: Value,
): Value {
  return (distance === 'cosine' ? cosineDistance : squaredDistance)(builder, values, targets);
}

export interface Fitting {
  path: string;
  /** The weights are `origin` plus each direction times its coefficients, element by element. */
  origin: Float32Array;
  directions: Float32Array[];
  /** Where every coefficient starts. */
  initial: number;
  frozen: Weights;
  /** Weighted is the squared distance with `ROW_WEIGHTS`. */
  distance: Distance | 'weighted';
  /** Each expert's batches, with the block's inputs and `TARGET`. A step takes the next of each. */
  batches: Iterator<Feeds, never>[];
  /** If the loss on these gets worse, the coefficients stay where they started. */
  heldOut?: Feeds[];
  steps: number;
  rate: number;
  adam?: AdamSettings;
  slack?: number;
  /** Is told each expert's loss. */
  onStep(losses: number[]): void;
}

export interface Fitted {
  weights: Float32Array;
  coefficients: Float32Array[];
  /** On the held-out batches, before and after training. */
  heldOutLoss: [number, number];
  isKept: boolean;
}

const LOSS = 'fitting~loss';
const prefixOf = (expert: number): string => `expert${expert}~`;

/** Its further inputs, and the output that it adds, have `prefix` before their names. */
function addLoss(
  builder: GraphBuilder,
  distance: Fitting['distance'],
  output: Value,
  prefix = '',
): Value {
  const input = (name: Value): Value => builder.input(prefix + name, 'float32');
  const loss =
    distance === 'weighted'
      ? squaredDistance(builder, output, input(TARGET), input(ROW_WEIGHTS))
      : distanceOf(builder, distance, output, input(TARGET));
  return builder.output(prefix + LOSS, loss);
}

/** A copy of the block for each expert's batch, all on the same weights, so that a step is one run. */
function jointLoss(
  builder: GraphBuilder,
  { output }: Block,
  { batches, distance }: Fitting,
): Value {
  const block = snapshotOf(builder);
  builder.graph.inputs = [];
  const losses = batches.map((_, expert) => {
    const prefix = prefixOf(expert);
    for (const { name, type, shape } of block.inputs)
      builder.input(
        prefix + name,
        type,
        shape?.map((size) => `${prefix}${size}`),
      );
    const shared = (value: Value): Value | undefined =>
      block.weights.has(value) ? value : undefined;
    return addLoss(
      builder,
      distance,
      addCopy(builder, { ...block, inputs: [] }, prefix, shared)(output),
      prefix,
    );
  });
  return builder.op('Sum', losses);
}

async function heldOutLoss(
  block: Block,
  { heldOut = [], distance, frozen }: Fitting,
  weights: Weights,
  context: Context,
): Promise<number> {
  if (heldOut.length === 0) return 0;
  const builder = new GraphBuilder({ ...withPorts(block, heldOut[0]), outputs: [] });
  addLoss(builder, distance, block.output);
  const session = await Session.ofGraph(builder.graph, frozen, context.pool.size);
  return session.use(async () => {
    const fed = weightFeeds(builder.graph, weights);
    let total = 0;
    for (const feeds of heldOut)
      total += Number((await session.run({ ...feeds, ...fed }))[LOSS].data[0]);
    return total;
  });
}

/** Learns the coefficients with Adam. The graph only supplies the gradient of the weights. */
export async function fitBlock(
  trainable: TrainableBlock,
  fitting: Fitting,
  context: Context,
): Promise<Fitted> {
  const { block, names, size } = trainable;
  const { path, origin, directions, batches, initial, steps, rate } = fitting;
  const [weights, slope] = [new Float32Array(size), new Float32Array(size)];
  const [moving, slopeParts] = [trainable.unpack(weights), trainable.unpack(slope)];
  const coefficients = directions.map(() => new Float32Array(size));
  const nextBatches = (): Feeds[] => batches.map((each) => each.next().value);
  let upcoming = nextBatches();

  function reset(): void {
    weights.set(origin);
    for (const data of directions) addScaled({ data: weights }, { data }, initial);
    for (const values of coefficients) values.fill(initial);
  }

  async function slopeOf(slopes: Slopes): Promise<{ loss: number; gradients: Float32Array[] }> {
    const feeds = upcoming.flatMap((own, expert) =>
      Object.entries(own).map(([name, tensor]) => [prefixOf(expert) + name, tensor] as const),
    );
    const { gradients, outputs } = await slopes.at(Object.fromEntries(feeds), moving);
    for (const [name, values] of gradients) slopeParts.get(name)?.set(values);
    const losses = batches.map((_, expert) => Number(outputs[prefixOf(expert) + LOSS].data[0]));
    upcoming = nextBatches();
    fitting.onStep(losses);
    return { loss: sum(losses), gradients: [slope] };
  }

  reset();
  const before = await heldOutLoss(block, fitting, moving, context);
  const objective = (builder: GraphBuilder): Value => jointLoss(builder, block, fitting);
  const differentiation = { path, graph: withPorts(block, upcoming[0]), objective, sources: names };
  const optimiser = adamOnCoefficients({ origin, directions, coefficients }, fitting.adam);
  const pace = { path, steps, optimiser, schedule: { rate }, slack: fitting.slack };
  await withSlopes(differentiation, fitting.frozen, context, (slopes) =>
    descend({ ...pace, parameters: [weights], slope: () => slopeOf(slopes) }, context),
  );
  const after = await heldOutLoss(block, fitting, moving, context);
  const isKept = after <= before;
  if (!isKept) reset();
  return { weights, coefficients, heldOutLoss: [before, after], isKept };
}
