// Conflict maps come from running the merge itself without writing it, on samples or in full.
import { scaleCounts, sumCounts, type Counts } from '../../analysis/tally';
import { assembleTile, matrixOf } from '../../analysis/tiles';
import { sampledSource, sampleSpans } from '../../checkpoint/sample';
import type { TensorSource } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { clamp, sum } from '../../compute/numbers';
import { inlinePool } from '../../compute/pool';
import { SLICE, split, whole } from '../../compute/spans';
import { Turns } from '../../compute/turns';
import { AVERAGED, isMatrixMethod } from '../../methods/merge/matrix/pipeline';
import type { MergeOrder } from '../../methods/merge/merger';
import { preparationKey, prepareOrder } from '../../methods/merge/prepare';
import { mergeSlice, poolConflicts, type Merged } from '../../methods/merge/tasks';
import { findMergeMethod } from '../../methods/registry';
import type { HeatmapChart } from '../../protocol/charts';
import { InputError } from '../../protocol/errors';
import type { ConflictPreview, TensorConflicts } from '../../protocol/merge';
import type { Tile, TileRequest } from '../../protocol/model';
import { ProgressMeter } from '../../protocol/progress';
import { RecentCache } from '../cache';
import type { Lineup, MergedTensor } from './lineup';
import { forAllExperts, orderOf, sourcesOf, type Sources } from './order';
import {
  agreementChart,
  changeKept,
  countedTensors,
  layerMaps,
  outcomeOf,
  tensorOutcome,
  totalOf,
  type Counted,
} from './outcome';
import type { MergePlan } from './plan';
import { streamMerge, streamTensor } from './stream';

/** Values sampled over all tensors and experts: few enough to keep up with a slider. */
const SAMPLE_BUDGET = 1_200_000;
const SMALLEST_SAMPLE = 64;
const LARGEST_SAMPLE = 32_768;

const samples = new WeakMap<Lineup, Sources[]>();
/** Few, since a solved matrix is as large as its tensor. */
const KEPT_PREPARATIONS = 2;

const preparations = new WeakMap<
  Lineup,
  { kept: RecentCache<{ prepared: unknown }>; turns: Turns }
>();

function sampleOf(tensor: MergedTensor, size: number): Sources {
  const { shape, base, experts, fisher } = sourcesOf(tensor);
  const spans = sampleSpans(base.count, size);
  const sample = (source?: TensorSource): TensorSource | undefined =>
    source && sampledSource(source, spans);
  return {
    shape: base.count <= size ? shape : [spans.length, spans[0].count],
    base: sampledSource(base, spans),
    experts: experts.map(sample),
    fisher: fisher?.map(sample),
  };
}

/** The most values per tensor. What small tensors leave of the budget goes to the large ones. */
function sampleSize(tensors: MergedTensor[], budget: number): number {
  const counts = tensors.map(({ base }) => base.count).sort((a, b) => a - b);
  let small = 0;
  while (small < counts.length && counts[small] <= budget / (counts.length - small))
    budget -= counts[small++];
  const share = small < counts.length ? Math.floor(budget / (counts.length - small)) : Infinity;
  return clamp(share, SMALLEST_SAMPLE, LARGEST_SAMPLE);
}

async function samplesOf(lineup: Lineup, context: Context): Promise<Sources[]> {
  const known = samples.get(lineup);
  if (known) return known;
  const { merged, experts } = lineup;
  const size = sampleSize(merged, SAMPLE_BUDGET / experts.length);
  const meter = new ProgressMeter('Sampling', merged.length, context.onProgress);
  const taken = await mapConcurrently(context, merged, async (tensor) => {
    // Between tensors, so that other requests and a cancel get through.
    await new Promise(setImmediate);
    meter.advance(1);
    return sampleOf(tensor, size);
  });
  samples.set(lineup, taken);
  return taken;
}

async function countPrepared(
  order: MergeOrder,
  prepared: unknown,
  context: Context,
): Promise<Merged> {
  const slices = await mapConcurrently(
    context,
    split(whole(order.base.count), SLICE),
    (slice, inner) =>
      runOn(inner, mergeSlice, { order, part: { slice, prepared }, detailed: true }),
  );
  return { ...sumCounts(slices), findings: findMergeMethod(order.method).findings?.(prepared) };
}

/** On this thread, so that a preview never waits behind a running merge. */
async function countSamples(
  plan: MergePlan,
  context: Context,
): Promise<{ counts: Counts[]; seen: number }> {
  const taken = await samplesOf(plan.lineup, context);
  const counts = await mapConcurrently(
    { ...context, pool: inlinePool },
    plan.lineup.merged.entries(),
    async ([index, tensor], inner) => {
      const order = orderOf(plan, tensor, taken[index]);
      // Conflicts and agreement are in the changes themselves, and need no solve.
      const found = isMatrixMethod(plan.method)
        ? await countPrepared(order, AVERAGED, inner)
        : await streamTensor(order, { detailed: true }, inner);
      return scaleCounts(found, tensor.base.count / taken[index].base.count);
    },
  );
  return { counts, seen: sum(taken.map(({ base }) => base.count)) };
}

function expertNames({ lineup }: MergePlan): string[] {
  if (lineup.inputs.base) return lineup.experts.map(({ name }) => name);
  throw new InputError(
    'Sign conflicts',
    'They are measured from a base, and there is none.',
    'Name the base model.',
  );
}

function blank(map: HeatmapChart): HeatmapChart {
  return {
    ...map,
    cells: map.cells.map((row) =>
      row.map((cell) => cell && { value: null, tensors: cell.tensors }),
    ),
    extras: map.extras?.map(({ label, tensors }) => ({ label, value: null, tensors })),
  };
}

function withoutSolved({ maps, experts, ...preview }: ConflictPreview): ConflictPreview {
  return {
    ...preview,
    experts,
    unsolved: true,
    leftAtBase: null,
    wins: null,
    changeKept: experts.map(() => null),
    maps: {
      conflicts: maps.conflicts,
      leftAtBase: blank(maps.leftAtBase),
      changeKept: blank(maps.changeKept),
      winner: blank(maps.winner),
    },
  };
}

export async function measureMerge(
  plan: MergePlan,
  exact: boolean,
  context: Context,
): Promise<{ preview: ConflictPreview; tensors: Counted[] }> {
  const experts = expertNames(plan);
  const { counts, seen } = exact
    ? { counts: await streamMerge(plan, context), seen: undefined }
    : await countSamples(plan, context);
  const tensors = countedTensors(plan, counts);
  const total = totalOf(tensors);
  const preview = {
    ...outcomeOf(total),
    coverage: seen === undefined || total.elements === 0 ? 1 : seen / total.elements,
    experts,
    changeKept: changeKept(total.counts),
    maps: layerMaps(tensors, experts),
    agreement: agreementChart(total.counts, experts),
  };
  return {
    preview:
      plan.method.learns || (!exact && isMatrixMethod(plan.method))
        ? withoutSolved(preview)
        : preview,
    tensors,
  };
}

function mergedTensor({ lineup }: MergePlan, name: string): MergedTensor {
  const tensor = lineup.merged.find(({ target }) => target.name === name);
  if (tensor) return tensor;
  throw new InputError(
    lineup.template.path,
    `"${name}" is not among the merged tensors.`,
    'Choose one from the map.',
  );
}

/** A tensor's figures and its tiles are asked for together and again, and share one preparation. */
async function preparationOf(
  { lineup }: MergePlan,
  order: MergeOrder,
  context: Context,
): Promise<unknown> {
  const known = preparations.get(lineup) ?? {
    kept: new RecentCache<{ prepared: unknown }>(KEPT_PREPARATIONS),
    turns: new Turns(),
  };
  preparations.set(lineup, known);
  const key = preparationKey(order);
  const prepare = async (): Promise<{ prepared: unknown }> => ({
    prepared: await prepareOrder(order, context),
  });
  const found =
    known.kept.get(key) ??
    (await known.turns.take(context, () => known.kept.remember(key, prepare)));
  return found.prepared;
}

export async function tensorConflicts(
  plan: MergePlan,
  name: string,
  context: Context,
): Promise<TensorConflicts> {
  const tensor = mergedTensor(plan, name);
  const { shape, modulePath, count } = tensor.target;
  const order = orderOf(plan, tensor);
  const prepared = await preparationOf(plan, order, context);
  const counts = forAllExperts(await countPrepared(order, prepared, context), tensor);
  return {
    ...tensorOutcome({ name, modulePath, elements: count, counts }),
    shape,
    matrix: matrixOf(shape),
    agreement: agreementChart(counts, expertNames(plan)),
  };
}

export async function conflictTile(
  plan: MergePlan,
  name: string,
  request: TileRequest,
  context: Context,
): Promise<Tile> {
  const tensor = mergedTensor(plan, name);
  const order = orderOf(plan, tensor);
  const prepared = await preparationOf(plan, order, context);
  return assembleTile(tensor.target.shape, request, context, (band, inner) =>
    runOn(inner, poolConflicts, { order, prepared, band }),
  );
}
