// Assigns bits under a size budget. A layer's damage is taken to grow with its squared weight error,
// from what the scan measured at one width, and the layers' damages to add up.
import type { Destination } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { relativeError } from '../../methods/quantize/grid/band';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import type { Chart, CurveChart } from '../../protocol/charts';
import { InputError } from '../../protocol/errors';
import { formatBytes, formatList } from '../../protocol/format';
import { ProgressMeter } from '../../protocol/progress';
import type { Sensitivity, SizeFit } from '../../protocol/quantize';
import type { LayerRule } from '../../protocol/recipe';
import { chooseWithin, type Option } from './knapsack';
import { atBits, bytesOfLayer, expectedBytes, widthsOf } from './outcome';
import { planQuantization, type QuantizePlan } from './plan';
import { isLikeFit } from './rules';
import { estimateLoss, sampleOf } from './samples';
import { scanLayers, withTrials, type Trials } from './sensitivity';

const CURVE_POINTS = 5;
const LEAST_BITS_TRIED = [2, 3, 4];

/** The plan's rules without those of an earlier fit, and one for each layer that then needs it. */
function rulesFor(
  { step, layers, matches, pinned }: QuantizePlan,
  fitted: PlannedLayer[],
): LayerRule[] {
  const rules = step.layers ?? [];
  const earlier = rules.filter(
    (rule, at) => isLikeFit(rule, matches[at]) && !pinned.has(rule.match),
  );
  const names = new Set(earlier.map(({ match }) => match));
  const changed = fitted.filter(
    ({ name, settings }, at) => names.has(name) || settings.bits !== layers[at].settings.bits,
  );
  return [
    ...rules.filter((rule) => !earlier.includes(rule)),
    ...changed.map(({ name, settings }) => ({ match: name, bits: settings.bits })),
  ];
}

function sizeOf(plan: QuantizePlan, layers: PlannedLayer[]): number {
  return expectedBytes({ ...plan, layers, step: { ...plan.step, layers: rulesFor(plan, layers) } });
}

type Fit = (bytes: number) => Promise<PlannedLayer[]>;

/** Undefined if the budget does not allow every layer at least `leastBits`. */
function allot(
  { plan, samples }: Trials,
  scan: Sensitivity,
  budget: number,
  leastBits: number,
): PlannedLayer[] | undefined {
  const measured = new Map(
    scan.layers.map(({ name, damage, error }) => [name, error > 0 ? damage / error ** 2 : 0]),
  );
  const widths = plan.layers.map((layer) =>
    widthsOf(plan, layer).filter(
      ({ name, settings }) => settings.bits >= leastBits || plan.pinned.has(name),
    ),
  );
  const options = widths.map((list) =>
    list.map((layer): Option => {
      const error = relativeError(estimateLoss(layer, sampleOf(samples, layer), plan.parameters));
      return {
        bytes: bytesOfLayer(plan, layer),
        damage: (measured.get(layer.name) ?? 0) * error ** 2,
      };
    }),
  );
  const smallest = sizeOf(
    plan,
    widths.map(([layer]) => layer),
  );
  if (smallest > budget) return undefined;
  // The rules are recorded in the file, so they count too, and how many there are depends on the choice.
  for (let left = budget - smallest + sum(options.map(([{ bytes }]) => bytes)); ;) {
    const layers = chooseWithin(options, left).map((option, at) => widths[at][option]);
    const excess = sizeOf(plan, layers) - budget;
    if (excess <= 0) return layers;
    left -= excess;
  }
}

/** The narrowest grids do more harm than the estimate says, so plans without them are tried too. */
function fitter(trials: Trials, scan: Sensitivity): Fit {
  return async (budget) => {
    let best = { layers: trials.plan.layers, damage: Infinity };
    for (const leastBits of LEAST_BITS_TRIED) {
      const layers = allot(trials, scan, budget, leastBits);
      const damage = layers ? await trials.damage(layers) : Infinity;
      if (layers && damage < best.damage) best = { layers, damage };
    }
    return best.layers;
  };
}

export function checkBudget(plan: QuantizePlan, budget: number): void {
  if (plan.format === 'float')
    throw new InputError(
      'The size budget',
      'The format float has one size whatever the bits.',
      'Choose another format.',
    );
  const least = sizeOf(
    plan,
    plan.layers.map((layer) => widthsOf(plan, layer)[0]),
  );
  if (least <= budget) return;
  const problem = `${formatBytes(budget)} is too little: with every layer at its narrowest, ${plan.format} takes ${formatBytes(least)}.`;
  throw new InputError(
    'The size budget',
    problem,
    'Allow more, use fewer scales, or remove rules that keep layers or set their bits.',
  );
}

async function sizeCurve(
  trials: Trials,
  fit: Fit,
  chosen: PlannedLayer[],
  context: Context,
): Promise<CurveChart> {
  const { plan, measure, examples } = trials;
  const widths = [
    ...new Set(
      plan.layers.flatMap((layer) => widthsOf(plan, layer).map(({ settings }) => settings.bits)),
    ),
  ].sort();
  const uniform = widths.map((bits) =>
    plan.layers.map((layer) => (plan.pinned.has(layer.name) ? layer : atBits(layer, bits))),
  );
  const [least, most] = [sizeOf(plan, uniform[0]), sizeOf(plan, uniform[uniform.length - 1])];

  const meter = new ProgressMeter(
    'Measuring plans',
    uniform.length + CURVE_POINTS + 1,
    context.onProgress,
  );
  const pointOf = async (layers: PlannedLayer[]): Promise<[number, number]> => {
    const damage = await trials.damage(layers);
    meter.advance(1);
    return [sizeOf(plan, layers), damage];
  };
  const even: [number, number][] = [];
  for (const layers of uniform) even.push(await pointOf(layers));
  const own = await pointOf(chosen);
  const fitted = [even[0], own, even[even.length - 1]];
  for (let at = 1; at <= CURVE_POINTS; at++)
    fitted.push(await pointOf(await fit(least + ((most - least) * at) / (CURVE_POINTS + 1))));
  fitted.sort((a, b) => a[0] - b[0]);
  return {
    kind: 'curve',
    title: 'Size against damage',
    caption: `Each point is a run on ${examples} calibration examples, with the weights rounded and the activations in float. Lower is better.`,
    x: { label: 'Size', format: 'bytes' },
    y: { label: measure, format: 'number', log: true },
    series: [
      { label: 'Fitted bits', points: fitted },
      {
        label: 'Uniform bits',
        points: even.map((point, at) => [...point, `${widths[at]} bits`]),
        style: 'dashed',
      },
      { label: 'This plan', points: [own], style: 'points' },
    ],
  };
}

export function fitToSize(
  plan: QuantizePlan,
  megabytes: number,
  seed: number,
  context: Context,
): Promise<SizeFit> {
  if (!(megabytes > 0))
    throw new InputError(
      'The size budget',
      `${megabytes} is not a size.`,
      'Give a number of megabytes above 0.',
    );
  if (plan.layers.length === 0)
    throw new InputError(
      'The size budget',
      'Every layer is kept, so there are no bits to assign.',
      'Remove a rule that keeps layers.',
    );
  checkBudget(plan, megabytes * 1e6);
  return withTrials(plan, seed, context, async (trials) => {
    const sensitivity = await scanLayers(trials, context);
    const fit = fitter(trials, sensitivity);
    const layers = await fit(megabytes * 1e6);
    return {
      rules: rulesFor(plan, layers),
      bytes: sizeOf(plan, layers),
      chart: await sizeCurve(trials, fit, layers, context),
      sensitivity,
    };
  });
}

/** The plan with its bits assigned, for a run with `size_mb`. */
export async function fitPlan(
  plan: QuantizePlan,
  destination: Destination,
  megabytes: number,
  seed: number,
  context: Context,
): Promise<{ plan: QuantizePlan; charts: Chart[] }> {
  const { rules, chart, sensitivity } = await fitToSize(plan, megabytes, seed, context);
  const fitted = await planQuantization(
    { ...plan.step, layers: rules },
    plan.model.checkpoint,
    destination,
  );
  if (plan.pinned.size > 0)
    fitted.notes.push(
      `The size budget left the bits of layers that a rule sets or that the graph never runs: ${formatList([...plan.pinned], 3)}.`,
    );
  return { plan: fitted, charts: [chart, sensitivity.chart] };
}
