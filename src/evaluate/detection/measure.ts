// Runs a detector over images, alone or beside a reference, and scores its boxes.
import type { ModelConfig } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { allOf } from '../../compute/numbers';
import { pause } from '../../compute/pause';
import { randomFrom } from '../../compute/random';
import type { Dataset } from '../../data/types';
import { blaming } from '../../graph/session';
import type { Output } from '../../graph/types';
import type { TaskAccuracy } from '../../protocol/accuracy';
import { InputError } from '../../protocol/errors';
import type { ProgressMeter } from '../../protocol/progress';
import { withoutAnswers } from '../metrics';
import type { Predictor } from '../predict';
import { detectionsOf, type Detection } from './decode';
import { detectorOf, outputsOf } from './outputs';
import { Precision } from './precision';
import { confident, scenesOf } from './scenes';

export interface Detecting {
  /** The model, and its reference if there is one. They have the same outputs. */
  predictors: Predictor[];
  outputs: Output[];
  config?: ModelConfig;
}

const RESAMPLES = 200;

async function detect(
  { path, start }: Predictor,
  { outputs, config }: Detecting,
  data: Dataset,
  indices: number[],
  context: Context,
  meter: ProgressMeter,
): Promise<Detection[][]> {
  const detector = detectorOf(path, outputs);
  const wanted = outputsOf(detector);
  const found = new Map<number, Detection[]>();
  await (
    await blaming(path, () => start(context.pool.size))
  ).use(async (session) => {
    for await (const batch of data.batches(indices)) {
      await pause(context);
      const results = await blaming(path, () => session.run(batch.feeds, wanted));
      if (results[detector.scores].type !== 'float32')
        throw new InputError(
          path,
          `Its scores are ${results[detector.scores].type}.`,
          'Export it with float32 outputs.',
        );
      batch.indices.forEach((index, row) =>
        found.set(index, detectionsOf(detector, results, row, config)),
      );
      meter.advance(batch.indices.length);
    }
  });
  return indices.map((index) => found.get(index) ?? []);
}

/** The middle 95% of the differences over images that are drawn again, the same for both. */
function bootstrap(ours: Precision, theirs: Precision, images: number): [number, number] {
  const random = randomFrom(0);
  const differences = allOf(RESAMPLES).map(() => {
    const counts = new Array<number>(images).fill(0);
    for (let draw = 0; draw < images; draw++) counts[Math.floor(random() * images)]++;
    return ours.mean(counts) - theirs.mean(counts);
  });
  differences.sort((a, b) => a - b);
  const tail = Math.floor(RESAMPLES / 40);
  return [differences[tail], differences[RESAMPLES - 1 - tail]];
}

/** Without annotations, the reference's confident boxes stand for the truth. */
export async function detectionAccuracy(
  name: string,
  detecting: Detecting,
  data: Dataset,
  indices: number[],
  context: Context,
  meter: ProgressMeter,
): Promise<TaskAccuracy> {
  const sides: Detection[][][] = [];
  for (const predictor of detecting.predictors)
    sides.push(await detect(predictor, detecting, data, indices, context, meter));
  const [after, before] = [sides[0], sides.at(1)];
  const truth = indices.map((index, at) => data.objects?.[index] ?? confident(before?.[at] ?? []));
  const [ours, theirs] = [new Precision(after, truth), before && new Precision(before, truth)];
  const [result, expert] = [ours.mean(), theirs?.mean() ?? null];
  const seen = indices.map((index, at) => ({
    index,
    truth: data.objects?.[index],
    before: before?.[at],
    after: after[at],
  }));
  return {
    name,
    data: data.path,
    metric: data.objects ? 'mAP' : 'agreement',
    samples: indices.length,
    base: null,
    expert,
    result,
    delta: expert === null ? null : result - expert,
    interval: theirs && indices.length > 1 ? bootstrap(ours, theirs, indices.length) : null,
    prr: expert ? result / expert : null,
    ...withoutAnswers(),
    detection: { ap50: ours.byOverlap()[0], scenes: await scenesOf(data, seen) },
  };
}
