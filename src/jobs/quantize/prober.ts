// Runs the float model with some of its layers rounded, and measures how far its output moves.
import type { Context } from '../../compute/context';
import { allOf, sum } from '../../compute/numbers';
import { pause } from '../../compute/pause';
import type { Batch } from '../../data/types';
import { spread } from '../../evaluate/samples';
import { floatTensor, GraphBuilder } from '../../graph/builder';
import { ELEMENT_TYPES } from '../../graph/elementTypes';
import { Session } from '../../graph/session';
import type { Feeds, Graph, HostTensor, Task } from '../../graph/types';
import { floatsOf } from '../../graph/weights';
import { sourceIn } from '../../methods/model/layers';
import type { Model } from '../../methods/model/types';
import { InputError } from '../../protocol/errors';
import type { Sensitivity } from '../../protocol/quantize';

/** A language model's logits for every token would not fit in memory. */
const TOKENS_PER_EXAMPLE = 64;

/** The rows that belong to real examples and real tokens. */
function rowsOf(
  { shape, data }: HostTensor,
  { indices, lengths }: Batch,
  task: Task,
): Float32Array[] {
  const tokens = shape.length === 3 && task !== 'classification' ? shape[1] : 1;
  const width = data.length / (shape[0] ?? 1) / tokens;
  return indices.flatMap((_, example) =>
    spread(allOf(Math.min(tokens, lengths?.[example] ?? tokens)), TOKENS_PER_EXAMPLE).map((token) =>
      (data as Float32Array).slice(
        (example * tokens + token) * width,
        (example * tokens + token + 1) * width,
      ),
    ),
  );
}

function logSumExp(logits: Float32Array): number {
  const most = logits.reduce((a, b) => Math.max(a, b));
  return most + Math.log(logits.reduce((total, logit) => total + Math.exp(logit - most), 0));
}

/** In float64: at 8 bits the divergence is smaller than float32 can tell. */
function divergence(reference: Float32Array, logits: Float32Array): number {
  const [ours, theirs] = [logSumExp(logits), logSumExp(reference)];
  return reference.reduce(
    (total, logit, at) => total + Math.exp(logit - theirs) * (logit - theirs - (logits[at] - ours)),
    0,
  );
}

function cosineDistance(a: Float32Array, b: Float32Array): number {
  const dot = (x: Float32Array, y: Float32Array): number =>
    x.reduce((total, value, at) => total + value * y[at], 0);
  return 1 - dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b) || 1);
}

export interface Prober {
  measure: Sensitivity['measure'];
  /** With these weights in place of the layers' own. */
  damage(weights: Map<string, Float32Array>): Promise<number>;
}

/** The layers' weights are fed rather than bound, so one session serves every trial. */
export async function withProber<T>(
  model: Model,
  whole: Graph,
  task: Task,
  batches: Batch[],
  context: Context,
  work: (prober: Prober) => Promise<T>,
): Promise<T> {
  const builder = new GraphBuilder({ ...whole, outputs: [] });
  const output = builder.output(
    'probed~',
    builder.op('Cast', [whole.outputs[0].name], { to: ELEMENT_TYPES.float32.code }),
  );
  const bound = new Map(
    [...whole.weights.keys()].map((name) => [name, floatsOf(sourceIn(model, name))]),
  );
  const floats: Feeds = {};
  for (const { name, shape } of model.layers) {
    const values = bound.get(name);
    if (bound.delete(name) && values)
      Object.defineProperty(floats, name, { value: floatTensor(values, shape), enumerable: true });
  }
  return (await Session.ofGraph(builder.graph, bound, context.pool.size)).use(async (session) => {
    const run = async (weights: Map<string, Float32Array>): Promise<Float32Array[]> => {
      const own = [...weights].flatMap(([name, values]) =>
        Object.hasOwn(floats, name) ? [[name, { ...floats[name], data: values }] as const] : [],
      );
      const rows: Float32Array[] = [];
      for (const batch of batches) {
        await pause(context);
        rows.push(
          ...rowsOf(
            (await session.run({ ...floats, ...Object.fromEntries(own), ...batch.feeds }))[output],
            batch,
            task,
          ),
        );
      }
      // Single outputs say something only all together.
      return rows[0].length === 1 ? [Float32Array.from(rows, ([value]) => value)] : rows;
    };
    const reference = await run(new Map());
    if (!reference.every((row) => row.every(Number.isFinite)))
      throw new InputError(
        model.checkpoint.path,
        'Its output is NaN or infinite on this data.',
        'Check the data and the float model.',
      );
    const hasClasses = task !== 'features' && whole.outputs[0].shape?.at(-1) !== 1;
    const distance = hasClasses ? divergence : cosineDistance;
    return work({
      measure: hasClasses ? 'KL divergence' : 'cosine distance',
      async damage(weights) {
        const mean =
          sum((await run(weights)).map((row, at) => distance(reference[at], row))) /
          reference.length;
        // A layer whose rounding makes the output overflow is the most damaging of all.
        return Number.isFinite(mean) ? Math.max(0, mean) : 1e6;
      },
    });
  });
}
