// What a form shows of a pruning, distillation or adaptation before it runs.
import { destinationOf } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { reworkRecipe } from '../../protocol/recipe';
import type { ReworkPreview, ReworkRequest } from '../../protocol/rework';
import { AUTO } from '../../protocol/search';
import { standInFor } from '../auto/standIn';
import { openModel } from '../models';
import { resolvePaths } from '../recipe/paths';
import { checkRecipe } from '../run';
import { bulkOf } from './footprint';
import { planRework } from './plan';
import { forecastFor, journalOf } from './run';

export async function previewRework(
  { kind, step: given, out = 'output' }: ReworkRequest,
  context: Context,
): Promise<ReworkPreview> {
  const recipe = resolvePaths(reworkRecipe(kind, given), [process.cwd()]);
  const step = standInFor(kind, recipe.steps[0][kind] ?? given);
  const isAuto = given.method === AUTO;
  const model = await openModel(step.model ?? '');
  const student = step.student === undefined ? undefined : await openModel(step.student);
  const plan = await planRework(
    { kind, step, model, student, destination: destinationOf(out, false), seed: 0 },
    context,
  );
  const { shapes, sparsities } = plan.course.outlook ?? {};
  const layers = plan.host.subject.layers.map(({ name, module, shape }) => ({
    name,
    module,
    sourceShape: shape,
    shape: shapes?.has(name) ? (shapes.get(name) ?? null) : shape,
    sparsity: sparsities?.has(name) ? (sparsities.get(name) ?? null) : 0,
  }));
  const known = new Map(
    layers.flatMap(({ name, shape }) => (shape ? [[name, shape] as const] : [])),
  );
  const before = await bulkOf(plan, plan.source, context);
  const after = student ? await bulkOf(plan, plan.host, context) : before;
  return {
    parameters: isAuto ? {} : plan.parameters,
    format: plan.format,
    layers,
    before: before(),
    after: known.size === layers.length ? after(known) : null,
    forecast: isAuto
      ? await checkRecipe(recipe, context, out)
      : (forecastFor(plan, journalOf(plan)) ?? null),
    notes: [
      ...(isAuto ? [`These are the layers of the first candidate, by ${step.method}.`] : []),
      ...plan.notes,
    ],
  };
}
