// Runs a bundle on examples of unknown tasks.
import { groupBy } from '../../analysis/modules';
import { isRecord } from '../../checkpoint/files';
import type { Context } from '../../compute/context';
import { allOf, sum } from '../../compute/numbers';
import { LABELS_UNUSED } from '../../data/labels';
import { openDataset } from '../../data/open';
import { predict } from '../../evaluate/predict';
import { spread } from '../../evaluate/samples';
import { routeBy } from '../../methods/merge/learned/mass/router';
import { predictorOn } from '../../methods/merge/learned/scoring';
import { resolveParameters } from '../../methods/parameters';
import { InputError } from '../../protocol/errors';
import { ROUTE_VERSION, type RouteReport, type RouteRequest } from '../../protocol/learned';
import { ProgressMeter } from '../../protocol/progress';
import { openModel } from '../models';
import { ROUTE_OPTIONS, type RunOptions } from '../running/options';
import { openBundle, type BundledExpert } from './open';

function className({ config }: BundledExpert, answer: number): string {
  const name = isRecord(config?.id2label) ? config.id2label[answer] : undefined;
  return typeof name === 'string' ? name : String(answer);
}

export async function routeExamples(request: RouteRequest, context: Context): Promise<RouteReport> {
  const options = resolveParameters(
    'route',
    ROUTE_OPTIONS,
    request.parameters ?? {},
  ) as RunOptions & {
    together?: boolean;
  };
  const bundle = await openBundle(await openModel(request.bundle));
  const { experts, facts, model } = bundle;
  // As for a model without a head, since any labels are those of a task that is not known.
  const target = {
    path: model.path,
    task: 'features' as const,
    inputs: experts[0].graph.inputs,
    folders: [model.folder],
    config: experts[0].config,
  };
  const data = await openDataset(request.data, target, options);
  if (data.size === 0)
    throw new InputError(data.path, 'It holds no examples.', 'Check that this is the right file.');
  const indices = spread(allOf(data.size), options.samples);
  const meter = new ProgressMeter('Routing', indices.length, context.onProgress);
  const residuals = await bundle.residuals(data, indices, context);
  const mean = experts.map(
    (_, at) => sum([...residuals.values()].map((r) => r[at])) / residuals.size,
  );
  const routes = indices.map((index) => ({
    index,
    ...routeBy(options.together ? mean : (residuals.get(index) ?? []), facts.router),
  }));

  const answers = new Map<number, string>();
  for (const group of groupBy(routes, ({ selected }) => selected.join()).values()) {
    const [{ selected }] = group;
    const head = experts[selected[0]];
    if (head.task !== 'classification') continue;
    const predictor = predictorOn(head, await bundle.reader(selected, selected[0], context));
    const some = group.map(({ index }) => index);
    const [{ examples }] = await predict([predictor], data, some, context, meter);
    for (const { index, predicted } of examples) answers.set(index, className(head, predicted[0]));
  }
  return {
    weightsmith: ROUTE_VERSION,
    kind: 'route',
    experts: experts.map(({ name }) => name),
    threshold: facts.router.threshold,
    examples: routes.map(({ index, selected, residuals: own, weights }) => ({
      index,
      example: data.describe(index),
      selected: selected.map((expert) => experts[expert].name),
      residuals: own,
      probabilities: weights,
      answer: answers.get(index) ?? null,
    })),
    notes: data.notes.map((note) =>
      note === LABELS_UNUSED ? 'Routing does not use the labels.' : note,
    ),
  };
}
