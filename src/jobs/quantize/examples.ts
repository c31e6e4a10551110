// The examples that a quantization learns from, and the others that it is tested on.
import { allOf, splitInTwo, spread } from '../../evaluate/samples';
import type { Example } from '../../methods/quantize/model/draft';
import { InputError } from '../../protocol/errors';
import { batchesOf, type Examples } from '../../data/batches';
import { holdSameExamples } from '../running/examples';
import { openDataFor } from '../running/runnable';
import type { QuantizePlan } from './plan';

export interface Split {
  calibration?: Examples;
  test?: Examples;
}

/** Of `data`, the half that is not learned from serves as the test, unless there is `test_data`. */
export async function openExamples(
  { step, runnable, parameters }: QuantizePlan,
  learns: boolean,
  seed: number,
): Promise<Split> {
  const open = async (path?: string): Promise<Examples | undefined> => {
    const data =
      runnable && path !== undefined ? await openDataFor(runnable, path, parameters) : undefined;
    return data && { data, indices: allOf(data.size) };
  };
  const [calibration, test] = [await open(step.data), await open(step.test_data)];
  if (parameters.test_samples === 0) return { calibration };
  if (!calibration || (test && !holdSameExamples(calibration.data, test.data)))
    return { calibration, test };
  // Also where nothing learns: the editor may have fitted the bits, and methods stay comparable.
  const { data } = calibration;
  const halves = splitInTwo(data.size, seed);
  if (learns && halves.tuning.length === 0)
    throw new InputError(
      data.path,
      'It has one example, which cannot serve both calibration and the test.',
      'Give more examples, or set test_samples=0.',
    );
  return {
    calibration: { data, indices: halves.tuning },
    test: { data, indices: halves.test },
  };
}

/** So many of the examples if a count is given, or else as many as `usual` allows. */
export async function thinOut(
  examples: Examples,
  count: number | undefined,
  usual: { examples: number; texts: number; tokens: number },
): Promise<Examples> {
  const [first] =
    count === undefined
      ? await batchesOf({ ...examples, indices: examples.indices.slice(0, 1) })
      : [];
  const tokens = first?.lengths?.[0];
  const fitting = tokens ? Math.min(usual.texts, Math.ceil(usual.tokens / tokens)) : usual.examples;
  return {
    ...examples,
    indices: spread(examples.indices, count ?? fitting),
  };
}

/** A method that fits a layer's inputs needs several times as many tokens as the layer is wide. */
const USUAL_CALIBRATION = { examples: 64, texts: 256, tokens: 16_384 };

export async function calibrationExamples(
  all: Examples,
  count: number | undefined,
): Promise<Example[]> {
  const batches = await batchesOf(await thinOut(all, count, USUAL_CALIBRATION), 1);
  return batches.map(({ feeds, indices }) => ({ feeds, label: all.data.describe(indices[0]) }));
}
