// The public data: a data set for each task, and the subsets that are drawn from them.
import { basename, join } from 'node:path';
import { statIfPresent } from '../../../checkpoint/files';
import { allOf } from '../../../compute/numbers';
import { randomFrom, seedFor, shuffled } from '../../../compute/random';
import { batchesOf, mixed, type Examples } from '../../../data/batches';
import { PICTURE_NAME } from '../../../data/images/decode';
import { namesIn } from '../../../data/images/files';
import { IDX_NAME } from '../../../data/images/idx';
import type { Batch, Dataset } from '../../../data/types';
import { InputError } from '../../../protocol/errors';
import { plural } from '../../../protocol/format';
import { parameterError } from '../../parameters';
import type { Assignment } from '../../rework';
import type { Trainee } from '../../training/trainee';
import type { GradTransformerParameters } from './index';
import type { Pair, Size } from './packing';

/** The same examples, prepared for each model. */
export interface Shared {
  data: Pair<Dataset>;
  indices: number[];
}

export interface Task {
  name: string;
  training: Shared;
  /** In no subset. The controls are scored on them. */
  held: Shared;
}

export interface Subset extends Shared {
  task: number;
  validates: boolean;
}

const MOST_HELD = 256;

export const isFolder = (path: string): boolean => statIfPresent(path)?.isDirectory() ?? false;

/** A folder of images, of classes of images, or of IDX files is one data set. */
function taskPaths(path: string): string[] {
  if (!isFolder(path)) return [path];
  const entries = namesIn(path).map((name) => join(path, name));
  const isOne = entries.some((entry) =>
    isFolder(entry)
      ? namesIn(entry).some((name) => PICTURE_NAME.test(name))
      : PICTURE_NAME.test(entry) || IDX_NAME.test(entry),
  );
  return isOne || entries.length === 0 ? [path] : entries;
}

/** `examples` were opened for the large model. */
export async function sharedWith(
  small: Trainee,
  { data: large, indices }: Examples,
  assignment: Assignment,
): Promise<Shared> {
  const { data } = await assignment.openData(large.path, small);
  if (!large.labelled || !data.labelled)
    throw new InputError(
      large.path,
      'It has no labels, which fine-tuning needs.',
      'Give labelled data.',
    );
  if (data.size === large.size) return { data: { small: data, large }, indices };
  throw new InputError(
    large.path,
    `It gives the small model ${plural(data.size, 'example')}, and the large one ${large.size}.`,
    'Use models that share a tokenizer, and set max_length to what both take.',
  );
}

export function batchesFor(size: Size, { data, indices }: Shared, most?: number): Promise<Batch[]> {
  return batchesOf({ data: data[size], indices }, most);
}

export async function openTasks(
  folder: string,
  subsetSize: number,
  small: Trainee,
  assignment: Assignment,
): Promise<Task[]> {
  const tasks: Task[] = [];
  for (const path of taskPaths(folder)) {
    const examples = mixed(await assignment.openData(path, assignment), assignment.seed);
    const { data, indices } = await sharedWith(small, examples, assignment);
    const held = Math.min(MOST_HELD, Math.ceil(indices.length / 5));
    if (indices.length - held < subsetSize)
      throw new InputError(
        path,
        `It has ${plural(indices.length - held, 'example')} once ${held} are held out, and a subset takes ${subsetSize}.`,
        'Give more examples, or lower subset_size.',
      );
    tasks.push({
      name: basename(path),
      training: { data, indices: indices.slice(held) },
      held: { data, indices: indices.slice(0, held) },
    });
  }
  return tasks;
}

/** Tasks take turns, and each subset is drawn on its own. The last ones validate, with all their snapshots. */
export function subsetsOf(
  tasks: Task[],
  parameters: Pick<GradTransformerParameters, 'subsets' | 'subset_size' | 'validation'>,
  seed: number,
): Subset[] {
  const { subsets } = parameters;
  const training = subsets - Math.max(1, Math.round(parameters.validation * subsets));
  if (training < Math.max(2, tasks.length))
    throw parameterError(
      'subsets',
      `It leaves ${training} to train on, for ${plural(tasks.length, 'task')}.`,
      'Raise it: about 10 for each task.',
    );
  return allOf(subsets).map((at) => {
    const task = at % tasks.length;
    const { data, indices } = tasks[task].training;
    const drawn = shuffled(indices, randomFrom(seedFor(seed, 'subset', at)));
    return {
      data,
      indices: drawn.slice(0, parameters.subset_size),
      task,
      validates: at >= training,
    };
  });
}
