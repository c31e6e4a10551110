// Takes the layers as they run, each with the inputs that the layers rounded so far give it.
import { groupBy } from '../../../analysis/modules';
import { matrixOf } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { formatList, plural } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import { widthOf } from '../../model/layout';
import type { Layer, Use } from '../../model/types';
import { readRows } from '../grid/bands';
import { fitGrid } from '../grid/grid';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import { feedbackOf, type Feedback } from './feedback';
import { gatherHessians, groupsOf, inputKey, type Hessians } from './hessians';
import type { GptqParameters } from './index';
import { outputErrorChart, outputErrors, type OutputErrors } from './outputError';
import { roundChannels } from './round';

function obstacleOf(layer: Layer): string | undefined {
  const uses = productsOf(layer);
  if (uses.length === 0) return 'no plain product outside a subgraph applies their weights';
  if (uses.some(({ node }) => node.op === 'ConvTranspose'))
    return 'GPTQ does not serve transposed convolutions';
  if (new Set(uses.map(groupsOf)).size > 1) return 'their convolutions differ in their groups';
  return undefined;
}

function listOf(layers: Layer[]): string {
  return formatList(
    layers.map(({ module }) => module),
    3,
  );
}

async function roundLayer(
  draft: Draft,
  layer: PlannedLayer,
  hessians: Hessians,
  feedbacks: Feedback[],
  meter: ProgressMeter,
): Promise<OutputErrors> {
  const matrix = draft.matrixOf(layer);
  const weights = matrixOf(layer.channels, widthOf(layer), readRows(matrix));
  const grid = { ...fitGrid(matrix, layer.settings), codes: new Uint8Array(weights.data.length) };
  const count = layer.channels / feedbacks.length;
  for (const [group, feedback] of feedbacks.entries()) {
    const channels = { start: group * count, count };
    await roundChannels(draft.context, weights, grid, feedback, channels, (done) =>
      meter.advance(done),
    );
  }
  draft.grids.set(layer.name, grid);
  return outputErrors(draft.context, weights, grid, hessians);
}

/** In the time that it takes to round one weight, roughly. */
function hessianCost(layer: Layer): number {
  return 2 * widthOf(layer) ** 2 + 1e6;
}

export async function runGptq(
  draft: Draft,
  layers: PlannedLayer[],
  parameters: GptqParameters,
): Promise<void> {
  const { context, examples, notes, warnings } = draft;
  const byObstacle = groupBy(layers, obstacleOf);
  for (const [obstacle, own] of byObstacle)
    if (obstacle)
      notes.push(
        `${plural(own.length, 'layer')} rounded plainly, since ${obstacle}: ${listOf(own)}.`,
      );

  const places = new Map(draft.graph.nodes.map((node, index) => [node, index]));
  const placeOf = ({ node }: Use): number => places.get(node) ?? 0;
  const usesOf = (layer: Layer): Use[] => productsOf(layer).sort((a, b) => placeOf(a) - placeOf(b));
  // A table that is tied to the output layer is looked up first, but multiplied last.
  const served = (byObstacle.get(undefined) ?? []).sort(
    (a, b) => placeOf(usesOf(a)[0]) - placeOf(usesOf(b)[0]),
  );
  if (served.length === 0) return;
  const siblings = [...groupBy(served, (layer) => inputKey(draft, layer)).values()];
  const meter = new ProgressMeter(
    'Rounding with GPTQ',
    sum(siblings.map(([first]) => hessianCost(first))) +
      sum(served.map((layer) => layer.channels * widthOf(layer))),
    context.onProgress,
  );

  const stepper = draft.stepper('quantized');
  const measured: Parameters<typeof outputErrorChart>[0] = [];
  const [starved, damped]: Layer[][] = [[], []];
  let mostDamping = parameters.damping;
  for (const own of siblings) {
    const [first] = own;
    const half = hessianCost(first) / 2;
    const hessians = await gatherHessians(draft, stepper, first, usesOf(first), () =>
      meter.advance(half / examples.length),
    );
    const feedbacks: Feedback[] = [];
    for (const hessian of hessians.groups)
      feedbacks.push(await feedbackOf(context, hessian, parameters));
    meter.advance(half);
    const damping = feedbacks.reduce((most, each) => Math.max(most, each.damping), 0);
    mostDamping = Math.max(mostDamping, damping);
    if (damping > parameters.damping) damped.push(...own);
    if (hessians.rows < widthOf(first)) starved.push(...own);
    for (const layer of own) {
      const errors = await roundLayer(draft, layer, hessians, feedbacks, meter);
      measured.push({ module: layer.module, ...errors });
    }
  }

  draft.charts.push(outputErrorChart(measured));
  if (damped.length > 0)
    notes.push(
      `${plural(damped.length, 'layer')} needed more damping, up to ${Number(mostDamping.toPrecision(3))}, for a positive definite Hessian: ${listOf(damped)}.`,
    );
  if (starved.length > 0)
    warnings.push(
      `The examples give ${plural(starved.length, 'layer')} fewer input rows than a channel has weights, so GPTQ may fit them too closely: ${listOf(starved)}. Raise samples, or give more data.`,
    );
}
