// Examples as a generative model sees them: numbers to be explained, of which some may be missing.
import { elementCount } from '../compute/dtypes';
import { floatTensor } from '../graph/builder';
import { InputError } from '../protocol/errors';
import { formatNumber } from '../protocol/format';
import { batchesOf, type Examples } from './batches';
import type { Batch, Dataset } from './types';

export interface Observation {
  /** Its place in the data. */
  index: number;
  /** NaN where an entry is missing. */
  values: Float32Array;
}

/** How many examples are looked at before any work. The others are checked as they are read. */
const CHECKED_FIRST = 64;

/** Of a batch for a model with one float32 input, without its filler. */
export function observationsOf({ indices, feeds }: Batch): Observation[] {
  const [{ shape, data }] = Object.values(feeds);
  const size = elementCount(shape.slice(1));
  return indices.map((index, row) => ({
    index,
    values: (data as Float32Array).subarray(row * size, (row + 1) * size),
  }));
}

export function hasGaps({ values }: Observation): boolean {
  return values.includes(NaN);
}

export async function exampleShapeOf({ data, indices }: Examples): Promise<number[]> {
  const [{ feeds }] = await batchesOf({ data, indices: indices.slice(0, 1) });
  return Object.values(feeds)[0].shape.slice(1);
}

function binarized(batch: Batch, threshold: number): Batch {
  const [[name, { shape, data }]] = Object.entries(batch.feeds);
  const bits = (data as Float32Array).map((x) => (Number.isNaN(x) ? x : Number(x > threshold)));
  return { ...batch, feeds: { [name]: floatTensor(bits, shape) } };
}

function checkProbabilities(data: Dataset, batch: Batch): void {
  for (const { index, values } of observationsOf(batch)) {
    const outside = values.find((x) => x < 0 || x > 1);
    if (outside !== undefined)
      throw new InputError(
        data.path,
        `${data.describe(index)} has the value ${formatNumber(outside)}, and a Bernoulli likelihood is for values from 0 to 1.`,
        'Scale the data, set vae_binarize, or set vae_sigma for a Gaussian likelihood.',
      );
  }
}

/** The data with 1 for values above the threshold and 0 for the others, if one is given. */
export async function asObservations(
  data: Dataset,
  { threshold, isBernoulli }: { threshold?: number; isBernoulli: boolean },
): Promise<Dataset> {
  const observed: Dataset = {
    ...data,
    async *batches(indices, most) {
      for await (const read of data.batches(indices, most)) {
        const batch = threshold === undefined ? read : binarized(read, threshold);
        if (isBernoulli) checkProbabilities(data, batch);
        yield batch;
      }
    },
  };
  const indices = [...Array(Math.min(data.size, CHECKED_FIRST)).keys()];
  const first = (await batchesOf({ data: observed, indices })).flatMap(observationsOf);
  if (isBernoulli && first.some(({ values }) => values.some((x) => x > 0 && x < 1)))
    data.notes.push(
      'The data has values between 0 and 1, so the score is a negated cross-entropy rather than a true likelihood. If the model was trained on bits, set vae_binarize=0.5.',
    );
  return observed;
}
