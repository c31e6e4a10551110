import { scanRisks } from '../analysis/risk';
import { valueTile } from '../analysis/tiles';
import { searchTensors, treeChildren, treePath } from '../analysis/tree';
import { locateModel } from '../checkpoint/locate';
import { numericTensor } from '../checkpoint/open';
import { sweepLeftovers } from '../checkpoint/staging';
import type { Context } from '../compute/context';
import type { Pool } from '../compute/pool';
import { standInFor } from '../jobs/auto/standIn';
import { methodCatalog } from '../jobs/catalog';
import { diffModels, diffTile, tensorPair } from '../jobs/diff';
import { findDataFiles, findWeightFiles } from '../jobs/discovery';
import { overview, tensorDetail, tensorRounding } from '../jobs/inspect';
import { conflictTile, measureMerge, tensorConflicts } from '../jobs/merge/conflicts';
import type { MergePlan } from '../jobs/merge/plan';
import { checkOf, planMerge } from '../jobs/merge/plan';
import { describeModels, openAsStored } from '../jobs/models';
import type * as Plans from '../jobs/quantize/preview';
import { checkRecipe, runRecipe } from '../jobs/run';
import type { WorkerApi } from '../protocol/api';
import type { Call, Handlers } from '../protocol/channel';
import type { MergeStep } from '../protocol/recipe';
import { mergeRecipe, quantizeRecipe } from '../protocol/recipe';

/** About one per pixel of a wide chart. */
const MOST_CHANNEL_BARS = 1024;

/** Recipes and graphs are imported on demand: they would double the time to the first answer. */
export function workerHandlers(pool: Pool): Handlers<WorkerApi> {
  const contextOf = ({ signal, onProgress }: Call<never>): Context => ({
    pool,
    signal,
    onProgress,
  });
  const planOf = (step: MergeStep): Promise<MergePlan> => planMerge(standInFor('merge', step));
  const plans = (): Promise<typeof Plans> => import('../jobs/quantize/preview');
  return {
    locateModel: ({ path }) => locateModel(path),
    describeModels: async ({ paths, under = [] }) =>
      describeModels([...paths, ...(await findWeightFiles(under))]),
    findData: ({ under }) => findDataFiles(under),
    overview: async ({ path }) => overview(await openAsStored(path)),
    treeChildren: async ({ path, node }) => treeChildren((await openAsStored(path)).tensors, node),
    treePath: async ({ path, tensor }) => treePath((await openAsStored(path)).tensors, tensor),
    searchTensors: async ({ path, query }) =>
      searchTensors((await openAsStored(path)).tensors, query),
    scanRisks: async ({ path }, call) =>
      scanRisks(await openAsStored(path), contextOf(call), call.onPartial),
    tensorDetail: async ({ path, tensor }, call) =>
      tensorDetail(await openAsStored(path), tensor, contextOf(call), MOST_CHANNEL_BARS),
    roundingErrors: async ({ path, tensor }, call) =>
      tensorRounding(await openAsStored(path), tensor, contextOf(call)),
    valueTile: async (request, call) => {
      const tensor = numericTensor(await openAsStored(request.path), request.tensor);
      return valueTile(tensor.shape, [{ source: tensor.source() }], request, contextOf(call));
    },

    methods: methodCatalog,
    checkMerge: async ({ step }) => checkOf(await planOf(step)),
    previewMerge: async ({ step, exact }, call) =>
      (await measureMerge(await planOf(step), exact, contextOf(call))).preview,
    tensorConflicts: async ({ step, tensor }, call) =>
      tensorConflicts(await planOf(step), tensor, contextOf(call)),
    conflictTile: async (request, call) =>
      conflictTile(await planOf(request.step), request.tensor, request, contextOf(call)),

    diff: (request, call) => diffModels(request, contextOf(call)),
    tensorPair: (request, call) => tensorPair(request, contextOf(call)),
    diffTile: (request, call) => diffTile(request, contextOf(call)),

    evaluate: async (request, call) =>
      (await import('../jobs/running/evaluate')).evaluateModel(request, contextOf(call)),
    mergeAccuracy: async ({ path, data }, call) =>
      (await import('../jobs/merge/measured/study')).measureStoredMerge(
        path,
        data,
        contextOf(call),
      ),
    previewQuantization: async (request, call) =>
      (await plans()).previewQuantization(request, contextOf(call)),
    layerGrid: async (request, call) => (await plans()).layerGrid(request, contextOf(call)),
    scanSensitivity: async (request, call) =>
      (await import('../jobs/quantize/sensitivity')).scanSensitivity(
        await (await plans()).planOf(request),
        request.seed ?? 0,
        contextOf(call),
      ),
    fitToSize: async (request, call) =>
      (await import('../jobs/quantize/budget')).fitToSize(
        await (await plans()).planOf(request),
        request.megabytes,
        request.seed ?? 0,
        contextOf(call),
      ),
    expertReport: async ({ model, base, parameters }, call) =>
      (await import('../jobs/experts/analyse')).analyseExperts(
        { model, base, parameters },
        contextOf(call),
      ),
    writeDenseModel: async (request, call) =>
      (await import('../jobs/experts/analyse')).analyseExperts(request, contextOf(call)),
    extractAdapter: async (request, call) =>
      (await import('../jobs/lora/extract')).extractAdapter(request, contextOf(call)),
    runFisher: async (request, call) =>
      (await import('../jobs/running/fisher')).runFisher(request, contextOf(call)),

    readRecipe: async ({ path }) => (await import('../jobs/recipe/read')).readRecipe(path),
    parseRecipe: async ({ text }) =>
      (await import('../jobs/recipe/parse')).parseRecipe(text, 'The recipe'),
    recipeText: async ({ recipe }) => (await import('../jobs/recipe/text')).recipeText(recipe),
    reviewRecipe: async ({ text, file, withModels }) =>
      (await import('../jobs/recipe/language/review')).reviewRecipe(text, file, withModels),
    completeRecipe: async ({ text, file, offset }) =>
      (await import('../jobs/recipe/language/suggest')).completeRecipe(text, file, offset),
    hoverInRecipe: async ({ text, offset }) =>
      (await import('../jobs/recipe/language/suggest')).hoverInRecipe(text, offset),
    readPlan: async ({ text, file }) => (await import('../jobs/recipe/edit')).readPlan(text, file),
    editPlan: async ({ text, file, edit }) =>
      (await import('../jobs/recipe/edit')).editPlan(text, file, edit),
    storedMerge: async ({ path }) => (await import('../jobs/stored')).storedComparison(path),
    checkRecipe: async ({ recipe }, call) => void (await checkRecipe(recipe, contextOf(call))),
    forecastMerge: ({ step }, call) => checkRecipe(mergeRecipe(step), contextOf(call)),
    forecastPlan: ({ step, seed, out }, call) =>
      checkRecipe(quantizeRecipe(step, seed), contextOf(call), out),
    previewRework: async (request, call) =>
      (await import('../jobs/rework/preview')).previewRework(request, contextOf(call)),
    explorePreferences: async (request, call) =>
      (await import('../jobs/merge/learned/preferences')).explorePreferences(
        request,
        contextOf(call),
      ),
    routeExamples: async (request, call) =>
      (await import('../jobs/bundle/route')).routeExamples(request, contextOf(call)),
    exportBundle: async (request, call) =>
      (await import('../jobs/bundle/export')).exportBundle(request, contextOf(call)),
    runRecipe: (request, call) => runRecipe(request, contextOf(call)),
    sweepLeftovers: ({ out }) => sweepLeftovers(out),
  };
}
