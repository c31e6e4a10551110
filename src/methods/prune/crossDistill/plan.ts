// Prunes with each variant that is asked for, and keeps the one that is nearest the original on held-out examples.
import { sum } from '../../../compute/numbers';
import type { Batch } from '../../../data/types';
import { spread } from '../../../evaluate/samples';
import { formatList, plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { gradientGraph } from '../../../train/slopes';
import { totalOf, type Cost } from '../../learning';
import { widthOf } from '../../model/layout';
import type { Planner } from '../../rework';
import { hasClasses } from '../../training/labels';
import { Profile, weightCount } from '../../training/profile';
import { examplesOf, weightsOf, withHeldOut } from '../../training/trainee';
import { planRecovery } from '../recovery';
import { activatedLoss } from './activated';
import { trialCharts, type Trial } from './charts';
import { layerCost } from './cost';
import { errorsOf } from './errors';
import { goalOf, type Goal, type Student } from './goal';
import type { CrossDistillParameters } from './index';
import { pruneWith, type Workshop } from './pass';
import type { Site } from './site';
import { variantsOf, type Variant } from './variants';

const LAYERS_MEASURED = 16;
/** Values of the largest kind that are held for each example, and Gram matrices of float64 at once. */
const HELD = { values: 6, grams: 4 };

async function compare(
  variants: Variant[],
  workshop: Workshop & { teacher: { hasClasses: boolean } },
  heldOut: Batch[],
): Promise<{ trials: Trial[]; chosen: Trial; student: Student }> {
  const { teacher, goal, batches, context } = workshop;
  const shown = spread(goal.sites, LAYERS_MEASURED);
  const trials: Trial[] = [];
  let best: { chosen: Trial; student: Student } | undefined;
  for (const [at, variant] of variants.entries()) {
    const student = await pruneWith(variant, `${variant.id}-${at}`, workshop);
    const [fitted, held] = await errorsOf(
      teacher,
      student.weights,
      shown,
      [batches, heldOut],
      context,
    );
    trials.push({ variant, fitted, held });
    if (!best || held.output < best.chosen.held.output) best = { chosen: trials[at], student };
  }
  if (!best) throw new Error('There is no variant to try.');
  return { trials, ...best };
}

function noteOnUnfitted({ layers, sites }: Goal): string[] {
  const names = layers.flatMap((layer) =>
    sites.some((site) => site.layer === layer) ? [] : layer.module,
  );
  if (names.length === 0) return [];
  return [
    `${plural(names.length, 'layer')} pruned by magnitude alone, since only weights that one Conv, Gemm or MatMul applies to the examples can be refitted: ${formatList(names, 3)}.`,
  ];
}

function noteOnChoice(trials: Trial[], { variant }: Trial, fitted: Batch[], held: Batch[]): string {
  const [some, others] = [fitted, held].map((batches) =>
    sum(batches.map(({ indices }) => indices.length)),
  );
  const outcome =
    trials.length > 1 ? ` Of ${trials.length} variants, it came nearest the original there.` : '';
  return `${variant.label} learned from ${plural(some, 'example')}, and was checked on ${others} more.${outcome}`;
}

export const plan: Planner<CrossDistillParameters> = async (assignment, parameters, context) => {
  const { model, graph, path, seed } = assignment;
  const variants = variantsOf(graph, parameters);
  const examples = examplesOf(assignment, 5);
  const goal = await goalOf(assignment, parameters, context);
  if (variants.some(({ id }) => id === 'scd'))
    for (const site of goal.sites)
      if (site.activated) gradientGraph(activatedLoss(assignment, site, site.activated));
  const recovery = await planRecovery(assignment, parameters, context, goal.left);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const count = Math.min(parameters.samples, examples.indices.length);
  const costOf = (variant: Variant, site: Site): Cost =>
    layerCost(variant, site, { goal, profile, examples: 0.8 * count }, parameters);
  const fitting = totalOf(
    variants.flatMap((variant) => goal.sites.map((site) => costOf(variant, site))),
  );
  const checking = {
    multiplications: 3 * variants.length * count * profile.multiplications(model.layers),
  };
  const largestGram = Math.max(
    0,
    ...goal.sites.map(({ layer, groups }) => groups * widthOf(layer) ** 2),
  );

  return {
    ...goal.course,
    notes: [...(goal.course.notes ?? []), ...noteOnUnfitted(goal)],
    cost: totalOf([fitting, checking, recovery?.cost ?? { multiplications: 0 }]),
    bytes:
      4 * HELD.values * count * profile.largest() +
      8 * (HELD.grams * largestGram + weightCount(goal.layers)) +
      (recovery?.bytes ?? 0),
    async run(stage) {
      const { training, held } = await withHeldOut(examples, parameters, seed);
      const teacher = {
        path,
        graph,
        weights: weightsOf(assignment),
        hasClasses: hasClasses(assignment),
      };
      const meter = new LossMeter(fitting.multiplications, context.onProgress);
      const workOf = (variant: Variant, site: Site): number =>
        costOf(variant, site).multiplications;
      const { trials, chosen, student } = await compare(
        variants,
        { teacher, goal, batches: training, parameters, workOf, stage, meter, context },
        held,
      );
      const { pruned, masks } = goal.finish(student);
      const measure = teacher.hasClasses
        ? 'KL divergence from the original'
        : "Squared error as a share of the output's squares";
      const result = {
        ...pruned,
        charts: [
          ...trialCharts(trials, goal.sites, spread(goal.sites, LAYERS_MEASURED), measure),
          ...(pruned.charts ?? []),
        ],
        notes: [noteOnChoice(trials, chosen, training, held)],
        figures: {
          variant: chosen.variant.id,
          errors: trials.map(({ variant, fitted, held }) => ({
            variant: variant.label,
            fitted: fitted.output,
            heldOut: held.output,
          })),
        },
      };
      return recovery?.run(result, masks, stage) ?? result;
    },
  };
};
