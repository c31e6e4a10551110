// Each expert of a merge with its graph and its data, and bodies to run under its head.
import { inputEmbedding, mayBeTied } from '../../../checkpoint/names';
import type { Tensor } from '../../../checkpoint/types';
import { allOf } from '../../../compute/numbers';
import { type Examples } from '../../../data/batches';
import { splitInTwo } from '../../../evaluate/samples';
import { InputError } from '../../../protocol/errors';
import type { ExpertEntry } from '../../../protocol/recipe';
import { holdSameExamples } from '../../running/examples';
import { checkMemory, COPIES } from '../../running/memory';
import type { RunOptions } from '../../running/options';
import { openDataFor, openRunnable, type Body, type Runnable } from '../../running/runnable';
import { splitForSearch } from '../../running/split';
import type { MergedTensor } from '../lineup';
import type { MergePlan } from '../plan';

export interface Trial {
  name: string;
  /** The expert's place in the merge. */
  position: number;
  model: Runnable;
  /** For Fisher values and tuning; the test examples are never among them. */
  tuning: Examples;
  test: Examples;
  /** The expert's model with other values for the tensors that are merged. */
  bodyOf(values: (tensor: MergedTensor) => Float32Array | undefined): Body;
}

/** Finds the merged tensor that takes the place of one of an expert's. */
export function mergedTensorFinder(
  { lineup }: MergePlan,
  position: number,
): (tensor: Tensor) => MergedTensor | undefined {
  const { checkpoint, head } = lineup.experts[position];
  const embedding = inputEmbedding(checkpoint);
  const merged = new Map<Tensor | undefined, MergedTensor>();
  for (const tensor of lineup.merged) {
    // An embedding that also stands in for the base's tied head takes the embedding's values.
    if (!merged.has(tensor.experts[position]) || !mayBeTied(tensor.base, embedding))
      merged.set(tensor.experts[position], tensor);
  }
  const isTiedCopy = (tensor: Tensor): boolean =>
    mayBeTied(tensor, embedding) && !head.some((part) => part.tensor === tensor);
  return (tensor) => merged.get(tensor) ?? (isTiedCopy(tensor) ? merged.get(embedding) : undefined);
}

export function bodyMaker(plan: MergePlan, position: number): Trial['bodyOf'] {
  const find = mergedTensorFinder(plan, position);
  return (values) => (tensor) => {
    const source = find(tensor);
    return source && values(source);
  };
}

export function openExpert(
  { lineup: { experts, inputs }, parameters }: MergePlan,
  position: number,
): Promise<Runnable> {
  const { checkpoint } = experts[position];
  const relatives = [...(inputs.base ? [inputs.base] : []), ...inputs.experts].filter(
    (other) => other !== checkpoint,
  );
  return openRunnable(checkpoint, parameters, relatives);
}

export function dataFilesOf(trials: Trial[]): string[] {
  return trials.flatMap(({ tuning, test }) => [...tuning.data.files, ...test.data.files]);
}

/** With `learns`, and no separate test data, half of each expert's data is set aside for the test. */
export async function openTrials(
  plan: MergePlan,
  entries: Pick<ExpertEntry, 'data' | 'test_data'>[],
  learns: boolean,
  seed: number,
  { checksMemory = true } = {},
): Promise<Trial[]> {
  const { experts } = plan.lineup;
  const options = plan.parameters as RunOptions;
  const trials: Trial[] = [];
  for (const [position, { name, checkpoint }] of experts.entries()) {
    const { data: path = entries[position].test_data, test_data: testPath } = entries[position];
    if (path === undefined) continue;
    if (checksMemory) checkMemory(checkpoint, COPIES.tuning);
    const model = await openExpert(plan, position);
    const data = await openDataFor(model, path, options);
    const testData = testPath === undefined ? data : await openDataFor(model, testPath, options);
    const trial = { name, position, model, bodyOf: bodyMaker(plan, position) };
    if (options.scored_on && entries[position].data !== undefined) {
      const { calibration, test } = splitForSearch(data, testData, options.scored_on, seed);
      trials.push({ ...trial, tuning: calibration, test });
      continue;
    }
    const split =
      learns && entries[position].data !== undefined && holdSameExamples(data, testData)
        ? splitInTwo(data.size, seed)
        : { tuning: allOf(data.size), test: allOf(testData.size) };
    if (split.tuning.length === 0)
      throw new InputError(
        path,
        'It has one example, too few to tune on some and test on others.',
        'Give a few hundred.',
      );
    trials.push({
      ...trial,
      tuning: { data, indices: split.tuning },
      test: { data: testData, indices: split.test },
    });
  }
  return trials;
}
