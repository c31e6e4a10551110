// Streams a draft into its files.
import { carryTensor } from '../../checkpoint/copy';
import { sinkOf } from '../../checkpoint/layout';
import { MANIFEST_KEY, MANIFEST_VERSION, type Manifest } from '../../checkpoint/manifest';
import { NARROWING_KEY } from '../../checkpoint/narrowing';
import { mapConcurrently, runOn } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { split, whole } from '../../compute/spans';
import { floatsOf } from '../../graph/weights';
import { sourceIn } from '../../methods/model/layers';
import { widthOf } from '../../methods/model/layout';
import { addLoss, lossBetween, NO_LOSS, type Loss } from '../../methods/quantize/grid/band';
import { sliceGrid } from '../../methods/quantize/grid/grid';
import { sliceSize, storeSlice } from '../../methods/quantize/grid/store';
import type { Draft } from '../../methods/quantize/model/draft';
import { isSparse } from '../../methods/quantize/sparsity';
import { ProgressMeter } from '../../protocol/progress';
import { RECIPE_METADATA_KEY, type Recipe } from '../../protocol/recipe';
import type { QuantizePlan } from './plan';

function manifestOf({ entries, model, writer }: QuantizePlan, draft: Draft): Manifest {
  const layers = entries.flatMap(({ layer: { name }, planned }) => {
    const batchNorm = model.folds.get(name);
    const codes =
      planned && writer.partsOf(planned).find(({ content }) => content === 'codes')?.name;
    return (planned ?? batchNorm)
      ? { name, codes, bits: planned?.settings.bits, batchNorm, ...draft.records.get(name) }
      : [];
  });
  return { version: MANIFEST_VERSION, layers };
}

/** Returns each layer's loss, and the files that hold weights. */
export async function writeDraft(
  path: string,
  isFolder: boolean,
  plan: QuantizePlan,
  draft: Draft,
  recipe: Recipe,
): Promise<{ losses: Map<string, Loss>; files: Set<string> }> {
  const { context, layers } = draft;
  // One scale needs the whole tensor's range first, and an integer bias needs its layer's scales.
  await draft.settle(
    layers.filter(
      ({ settings, uses }) =>
        settings.granularity === 'tensor' || uses.some(({ output }) => draft.inputs.has(output)),
    ),
  );
  const metadata = (): Map<string, string> =>
    new Map([
      ...[...draft.model.checkpoint.metadata].filter(([key]) => key === NARROWING_KEY),
      [RECIPE_METADATA_KEY, JSON.stringify(recipe)],
      [MANIFEST_KEY, JSON.stringify(manifestOf(plan, draft))],
    ]);
  const { sinks, carried } = plan.writer.layOut({ path, isFolder, metadata }, draft);

  const meter = new ProgressMeter(
    'Quantizing',
    sum([...layers, ...carried].map(({ shape }) => elementCount(shape))),
    context.onProgress,
  );
  const slices = layers.flatMap((layer) => {
    const parts = plan.writer.partsOf(layer);
    return [...split(whole(layer.channels), sliceSize(layer, parts))].map((channels) => ({
      layer,
      parts,
      channels,
    }));
  });
  const found = await mapConcurrently(
    context,
    slices,
    async ({ layer, parts, channels }, inner) => {
      const grid = draft.grids.get(layer.name);
      const how = grid ? sliceGrid(grid, layer, channels) : layer.settings;
      const outputs = parts.map((part) => ({ part, sink: sinkOf(sinks, part.name) }));
      const loss = await runOn(inner, storeSlice, {
        matrix: draft.matrixOf(layer),
        channels,
        how,
        outputs,
      });
      meter.advance(channels.count * widthOf(layer));
      return loss;
    },
  );
  await mapConcurrently(context, carried, async ({ name, source }, inner) => {
    if (source.count > 0) await runOn(inner, carryTensor, { source, sink: sinkOf(sinks, name) });
    meter.advance(source.count);
  });

  const losses = new Map<string, Loss>();
  slices.forEach(({ layer: { name } }, index) =>
    losses.set(name, addLoss(losses.get(name) ?? NO_LOSS, found[index])),
  );
  // The slices took every code for a step on an even grid, which a level is not.
  for (const layer of layers.filter(({ name }) => draft.levels.has(name)))
    losses.set(
      layer.name,
      lossBetween(draft.dequantized(layer), floatsOf(draft.sourceOf(layer.name))),
    );
  // And they knew only the weights that the cut left.
  for (const { name } of layers.filter(isSparse)) {
    const { error } = losses.get(name) ?? NO_LOSS;
    const cut = lossBetween(floatsOf(draft.sourceOf(name)), floatsOf(sourceIn(draft.model, name)));
    losses.set(name, { error: error + cut.error, energy: cut.energy });
  }
  return { losses, files: new Set([...sinks.values()].map((sink) => sink.path)) };
}
