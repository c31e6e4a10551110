// Steps 1 and 2: fine-tunes of both models on each subset, whose updates are paired.
import { allOf, sum } from '../../../compute/numbers';
import { randomFrom, seedFor } from '../../../compute/random';
import { split, whole } from '../../../compute/spans';
import { entriesOf, type Stage } from '../../learning';
import type { Pair, Size } from './packing';
import { withTuner, type Side, type Workshop } from './side';
import { batchesFor, type Shared, type Subset } from './tasks';

export interface Shadow extends Pair<Float32Array> {
  task: number;
}

/** Some fine-tunes of one model. */
export interface Series {
  /** Tells its stages and its draws from the others in the job. */
  name: string;
  title: string;
  side: Side;
  count: number;
  snapshots?: number;
  batches(run: number): ReturnType<typeof batchesFor>;
  /** Of one step, for the meter. */
  work: number;
}

const RUNS_IN_A_STAGE = 10;

/** For each run, its snapshots. */
export async function fineTunes(
  { name, title, side, count, snapshots = 1, batches, work }: Series,
  workshop: Workshop,
  stage: Stage,
): Promise<Float32Array[][]> {
  const { meter, settings } = workshop;
  const found: Float32Array[][] = [];
  meter.begin(title, ['Loss']);
  for (const span of split(whole(count), RUNS_IN_A_STAGE)) {
    const runs = allOf(span.count).map((at) => span.start + at);
    const losses: number[] = [];
    // A long series would keep millions of losses for its curve.
    const onLoss = (loss: number): void => {
      if (losses.push(loss) < Math.ceil(settings.steps / 200)) return;
      meter.record([sum(losses) / losses.length], work * losses.splice(0).length);
    };
    const part = await stage(
      `${name}-${span.start}`,
      () =>
        withTuner(side, workshop, onLoss, async (tune) => {
          const updates = new Map<string, Float32Array>();
          for (const run of runs) {
            const random = randomFrom(seedFor(side.trainee.seed, name, run));
            for (const [at, x] of (await tune(await batches(run), random, snapshots)).entries())
              updates.set(`${run}.${at}`, x);
          }
          return { facts: {}, entries: entriesOf(updates) };
        }),
      () => meter.skip(span.count * settings.steps * work),
    );
    found.push(...runs.map((run) => allOf(snapshots).map((at) => part.floats(`${run}.${at}`))));
  }
  return found;
}

export function seriesOn(
  size: Size,
  sets: Shared[],
  { settings }: Workshop,
): Pick<Series, 'count' | 'batches'> {
  return { count: sets.length, batches: (run) => batchesFor(size, sets[run], settings.batch_size) };
}

/** For each subset, a pair for each snapshot. */
export async function shadowsOf(
  sides: Pair<Side>,
  subsets: Subset[],
  { snapshots, work }: { snapshots: number; work: Pair<number> },
  workshop: Workshop,
  stage: Stage,
): Promise<Shadow[][]> {
  const tune = (size: Size): Promise<Float32Array[][]> =>
    fineTunes(
      {
        ...seriesOn(size, subsets, workshop),
        name: `shadow-${size}`,
        title: `Fine-tuning the ${size} model on each subset`,
        side: sides[size],
        snapshots,
        work: work[size],
      },
      workshop,
      stage,
    );
  const [small, large] = [await tune('small'), await tune('large')];
  return subsets.map(({ task }, run) =>
    small[run].map((update, at) => ({ task, small: update, large: large[run][at] })),
  );
}
