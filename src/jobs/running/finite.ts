// Refuses weights that are not finite, before any work is spent on them.
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { SLICE, split, whole } from '../../compute/spans';
import { sourceIn } from '../../methods/model/layers';
import type { Layer, Model } from '../../methods/model/types';
import { allFinite } from '../../methods/quantize/grid/survey';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import { ProgressMeter } from '../../protocol/progress';

export function nonFiniteError({ checkpoint, folds }: Model, layers: Layer[]): InputError {
  const folded = layers.some(({ name }) => folds.has(name)) ? ', with its BatchNorm folded in' : '';
  const problem = `There are NaN or infinite weights in ${formatList(layers.map(({ name }) => name))}${folded}.`;
  return new InputError(
    checkpoint.path,
    problem,
    'Repair the model, or keep those layers as they are.',
  );
}

export async function checkFinite(model: Model, layers: Layer[], context: Context): Promise<void> {
  const sources = layers.map((layer) => ({ layer, source: sourceIn(model, layer.name) }));
  const meter = new ProgressMeter(
    'Checking',
    sum(sources.map(({ source }) => source.count)),
    context.onProgress,
  );
  const slices = sources.flatMap((each) =>
    [...split(whole(each.source.count), 4 * SLICE)].map((slice) => ({ ...each, slice })),
  );
  const found = await mapConcurrently(context, slices, async ({ layer, source, slice }, inner) => {
    const finite = await runOn(inner, allFinite, { source, slice });
    meter.advance(slice.count);
    return finite ? [] : layer;
  });
  if (found.flat().length > 0) throw nonFiniteError(model, [...new Set(found.flat())]);
}
