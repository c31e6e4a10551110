// The examples that a step learns from, and the others that it is tested on.
import { allOf } from '../../compute/numbers';
import { type Examples } from '../../data/batches';
import type { Dataset } from '../../data/types';
import { splitInTwo } from '../../evaluate/samples';
import { InputError } from '../../protocol/errors';
import { holdSameExamples } from './examples';
import type { RunOptions } from './options';
import type { Runnable } from './runnable';
import { openDataFor } from './runnable';

export interface Split {
  calibration?: Examples;
  test?: Examples;
}

interface Splitting {
  step: { data?: string; test_data?: string };
  runnable?: Runnable;
  /** Models that will be fed the same batches. */
  others?: Runnable[];
  parameters: RunOptions & { test_samples: number };
}

/** Of `data`, the half that is not learned from serves as the test, unless there is `test_data`. */
export async function openExamples(
  { step, runnable, others, parameters }: Splitting,
  learns: boolean,
  seed: number,
): Promise<Split> {
  const open = async (path?: string): Promise<Examples | undefined> => {
    const data =
      runnable && path !== undefined
        ? await openDataFor(runnable, path, parameters, others)
        : undefined;
    return data && { data, indices: allOf(data.size) };
  };
  const [calibration, test] = [await open(step.data), await open(step.test_data)];
  if (parameters.test_samples === 0) return { calibration };
  if (calibration && parameters.scored_on)
    return splitForSearch(calibration.data, test?.data, parameters.scored_on, seed);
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

/** In three, so that nothing that is learned from or chosen by is tested on. */
export function splitForSearch(
  data: Dataset,
  given: Dataset | undefined,
  scoredOn: RunOptions['scored_on'],
  seed: number,
): Required<Split> {
  if (data.size < 4)
    throw new InputError(
      data.path,
      'It has too few examples to learn from some, choose by others and test on the rest.',
      'Give a few hundred.',
    );
  const { tuning, test: rest } = splitInTwo(data.size, seed);
  const calibration = { data, indices: tuning };
  if (given && !holdSameExamples(data, given))
    return {
      calibration,
      test:
        scoredOn === 'test' ? { data: given, indices: allOf(given.size) } : { data, indices: rest },
    };
  return {
    calibration,
    test: { data, indices: rest.filter((_, at) => at % 2 === Number(scoredOn === 'test')) },
  };
}
