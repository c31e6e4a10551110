// How large a model is: in weights, in zeros, in multiply-adds, on disk, and compressed.
import { statSync } from 'node:fs';
import { singleChannel } from '../../analysis/channels';
import { scanRanges } from '../../analysis/ranges';
import { floatView } from '../../checkpoint/quantized';
import type { Checkpoint } from '../../checkpoint/types';
import { mapConcurrently, type Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import type { Value } from '../../graph/types';
import type { Layer } from '../../methods/model/types';
import { Profile } from '../../methods/training/profile';
import { ProgressMeter } from '../../protocol/progress';
import type { Bulk, Footprint } from '../../protocol/rework';
import { compressedBytes } from '../compressed';
import type { ReworkPlan } from './plan';
import type { Opened } from './subject';

export function changesShapes({ course, student }: ReworkPlan): boolean {
  return student !== undefined || course.outlook?.shapes !== undefined;
}

/** Gives the bulk of the model's layers in any shapes. It is run only where the shapes change. */
export async function bulkOf(
  plan: ReworkPlan,
  { subject, trainee }: Opened,
  context: Context,
): Promise<(shapes?: Map<Value, number[]>) => Bulk> {
  const profile =
    trainee && changesShapes(plan) ? await Profile.ofSample(trainee, context) : undefined;
  return (shapes) => ({
    weights: sum(subject.layers.map(({ name, shape }) => elementCount(shapes?.get(name) ?? shape))),
    multiplyAdds: profile ? Math.round(profile.multiplyAdds(subject.layers, shapes)) : null,
  });
}

/** With each layer's share of zeros. */
export async function footprintOf(
  checkpoint: Checkpoint,
  layers: Layer[],
  bulk: Bulk,
  context: Context,
): Promise<{ footprint: Footprint; sparsities: number[] }> {
  const { byName } = floatView(checkpoint);
  const meter = new ProgressMeter('Counting zeros', bulk.weights, context.onProgress);
  const counts = await mapConcurrently(context, layers, async ({ name }, inner) => {
    const tensor = byName.get(name);
    if (!tensor) throw new Error(`${checkpoint.path} lacks "${name}".`);
    const { zeros } = await scanRanges(
      { source: tensor.source() },
      singleChannel(tensor.count),
      inner,
      meter,
    );
    return { zeros, count: tensor.count };
  });
  const files = [...checkpoint.stamps.keys()].filter((path) => !path.endsWith('.json'));
  return {
    sparsities: counts.map(({ zeros, count }) => zeros / count),
    footprint: {
      ...bulk,
      sparsity: sum(counts.map(({ zeros }) => zeros)) / bulk.weights,
      bytes: sum(files.map((path) => statSync(path).size)),
      compressedBytes: await compressedBytes(files, context),
    },
  };
}
