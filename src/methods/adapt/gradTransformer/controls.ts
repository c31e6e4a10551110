// What shows whether a translator does more than add a constant.
import type { Context } from '../../../compute/context';
import { innerProduct } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import { accuracyOf } from '../../training/labels';
import { cut, meanOf, plus, type Pair, type Size } from './packing';
import { withUpdates } from './side';
import { batchesFor, type Shared } from './tasks';
import { translate, type Translator } from './translator';

export const CONTROLS = {
  small: 'Small, fine-tuned',
  untouched: 'Large, untouched',
  mean: 'Mean update',
  ridge: 'Ridge',
  transformer: 'Transformer',
  swapped: 'Transformer, swapped input',
  taught: "Large, on the small one's labels",
  direct: 'Large, fine-tuned',
};
export type Control = keyof typeof CONTROLS;

/** Accuracies. The last two need the data that the small model was fine-tuned on. */
export type Scores = Partial<Record<Control, number>>;

/** For each block of the large model. */
export type Cosines = Record<'transformer' | 'ridge', Float32Array>;

/** A fine-tune of the small model, or several to pool, and those of the large one on the same data. */
export interface Case {
  updates: Float32Array[];
  direct?: Float32Array;
  taught?: Float32Array;
}

export const MOST_SWAPS = 3;

/** Performance gap recovered, in percent. Undefined where there is no gap. */
export function gapRecovered(result: number, { small, direct }: Scores): number | undefined {
  if (small === undefined || direct === undefined || direct <= small) return undefined;
  return (100 * (result - small)) / (direct - small);
}

export function cosine(a: Float32Array, b: Float32Array): number {
  return innerProduct(a, b) / (Math.sqrt(innerProduct(a, a) * innerProduct(b, b)) || 1);
}

/** Small updates from other tasks than the one that is nearest to this. With one task, from that. */
function strangersTo(update: Float32Array, { shadows, tasks }: Translator): Float32Array[] {
  const distances = shadows
    .map(({ small }) => plus(small, update, -1))
    .map((x) => innerProduct(x, x));
  const own = shadows[distances.indexOf(Math.min(...distances))].task;
  const others = tasks.flatMap(
    (_, task) => shadows.find((x) => x.task === task && task !== own) ?? [],
  );
  return spread(others.length > 0 ? others : shadows, MOST_SWAPS).map(({ small }) => small);
}

export async function scoresOf(
  translator: Translator,
  { updates, direct, taught }: Case,
  examples: Shared,
  context: Context,
): Promise<Scores> {
  async function accuracies(size: Size, tried: Float32Array[]): Promise<number[]> {
    const batches = await batchesFor(size, examples);
    return withUpdates(
      translator.sides[size],
      tried,
      batches,
      (x) => accuracyOf(batches, x),
      context,
    );
  }
  const pooled = meanOf(updates);
  const [own, ...swapped] = await translate(
    translator,
    [pooled, ...strangersTo(pooled, translator)],
    context,
  );
  const untouched = new Float32Array(own.mean.length);
  const named = Object.entries({ untouched, ...own, taught, direct }).flatMap(([name, update]) =>
    update ? { name, update } : [],
  );
  const found = await accuracies('large', [
    ...named.map(({ update }) => update),
    ...swapped.map(({ transformer }) => transformer),
  ]);
  return {
    small: sum(await accuracies('small', updates)) / updates.length,
    ...Object.fromEntries(named.map(({ name }, at) => [name, found[at]])),
    swapped: sum(found.slice(named.length)) / swapped.length,
  };
}

/** Between predicted and true updates, both less the training mean, averaged over the pairs. */
export async function cosinesOf(
  translator: Translator,
  pairs: Pair<Float32Array>[],
  context: Context,
): Promise<Cosines> {
  const found = await translate(
    translator,
    pairs.map(({ small }) => small),
    context,
  );
  const of = (kind: keyof Cosines): Float32Array =>
    meanOf(
      found.map(({ mean, [kind]: predicted }, at) => {
        const [ours, theirs] = [predicted, pairs[at].large].map((x) => plus(x, mean, -1));
        const { blocks } = translator.sides.large.packing;
        return Float32Array.from(blocks, (block) => cosine(cut(ours, block), cut(theirs, block)));
      }),
    );
  return { transformer: of('transformer'), ridge: of('ridge') };
}

/** How the translator did on the validation subsets. Its file keeps this. */
export interface Validation {
  scores: Scores;
  cosines: Cosines;
}
