// Fisher values from data. They depend on neither top_k nor lambda, so they are kept for next time.
import { createHash } from 'node:crypto';
import { isFile } from '../../../checkpoint/files';
import { destinationOf } from '../../../checkpoint/staging';
import type { Context } from '../../../compute/context';
import { spread } from '../../../evaluate/samples';
import { readFloats } from '../../../graph/weights';
import type { Progress } from '../../../protocol/progress';
import { computeFisherFile } from '../../running/fisher';
import { DATA_OPTIONS } from '../../running/options';
import { settingsFilesOf, stampsOf } from '../../running/stamps';
import { FISHER_VERSION } from '../fisherFiles';
import type { MergedTensor } from '../lineup';
import type { MergePlan } from '../plan';
import { keepStored, storedFisherPath } from './fisherStore';
import type { Trial } from './trials';

/** The base plus those of one expert's changes that have the sign of the summed change. */
function signAligned(
  { base, experts, averaged }: MergedTensor,
  position: number,
): Float32Array | undefined {
  if (averaged) return undefined;
  const values = readFloats(base);
  const total = new Float32Array(values.length);
  let own: Float32Array = values;
  experts.forEach((tensor, at) => {
    const theirs = tensor ? readFloats(tensor).subarray(0, values.length) : values;
    for (let index = 0; index < theirs.length; index++)
      total[index] += Math.fround(theirs[index] - values[index]);
    if (at === position) own = theirs;
  });
  for (let index = 0; index < own.length; index++) {
    if (Math.sign(own[index] - values[index]) === Math.sign(total[index]))
      values[index] = own[index];
  }
  return values;
}

function cachePath(
  { lineup: { inputs }, parameters, options }: MergePlan,
  { model, tuning }: Trial,
  aligned: boolean,
  indices: number[],
): string {
  const models = [
    model.checkpoint,
    ...(aligned ? [...(inputs.base ? [inputs.base] : []), ...inputs.experts] : []),
  ];
  const files = [
    ...models.flatMap(({ stamps }) => [...stamps.keys()]),
    ...settingsFilesOf(model),
    ...tuning.data.files,
  ];
  const settings = [
    options.head,
    options.heads,
    ...DATA_OPTIONS.map(({ name }) => parameters[name]),
  ];
  const key = JSON.stringify([FISHER_VERSION, aligned, indices, settings, stampsOf(files)]);
  return storedFisherPath(createHash('sha256').update(key).digest('hex').slice(0, 32));
}

/** The path of the expert's Fisher file, which is computed unless the cache has it. */
export async function cachedFisherFile(
  plan: MergePlan,
  trial: Trial,
  context: Context,
): Promise<string> {
  const aligned = plan.method.fisherAt === 'sign_aligned';
  const indices = spread(trial.tuning.indices, Number(plan.parameters.samples));
  const path = cachePath(plan, trial, aligned, indices);
  if (isFile(path)) {
    keepStored(path);
    return path;
  }
  const body = aligned ? trial.bodyOf((tensor) => signAligned(tensor, trial.position)) : undefined;
  const onProgress = (progress: Progress): void =>
    context.onProgress?.({ ...progress, stage: `${progress.stage} of ${trial.name}` });
  await computeFisherFile(
    destinationOf(path, true),
    trial.model,
    trial.tuning.data,
    indices,
    { ...context, onProgress },
    body,
  );
  keepStored(path);
  return path;
}
