// Zeroes a layer's smallest weights as they are read for rounding.
import { withReader } from '../../checkpoint/reader';
import type { TensorSource } from '../../checkpoint/types';
import { mapConcurrently, runOn } from '../../compute/context';
import { allocateVector } from '../../compute/memory';
import { defineTask } from '../../compute/tasks';
import { findCuts, type Cut } from '../../compute/topK';
import { zerosAmong } from '../prune/masks';
import type { Draft } from './model/draft';
import type { PlannedLayer } from './model/types';

const findCut = defineTask(
  'findCut',
  ({ source, keep }: { source: TensorSource; keep: number }): Cut =>
    withReader((reader) => {
      const vector = allocateVector();
      return findCuts(source.count, [keep], (_, chunk) => reader.read(source, chunk, vector))[0];
    }),
);

export function isSparse({ settings }: PlannedLayer): boolean {
  return Number(settings.sparsity) > 0;
}

export async function thinLayers(draft: Draft): Promise<void> {
  await mapConcurrently(
    draft.context,
    draft.layers.filter(isSparse),
    async ({ name, settings }, inner) => {
      const source = draft.sourceOf(name);
      const keep = source.count - zerosAmong(source.count, settings.sparsity ?? 0);
      draft.changed.set(name, { ...source, cut: await runOn(inner, findCut, { source, keep }) });
    },
  );
}
