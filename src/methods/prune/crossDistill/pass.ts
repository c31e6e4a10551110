// One variant's way through the network, layer after layer, with the earlier ones pruned and frozen.
import type { Context } from '../../../compute/context';
import type { Batch } from '../../../data/types';
import { Stepper } from '../../../graph/stepper';
import type { HostTensor, Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import type { LossMeter } from '../../../train/meter';
import { entriesOf, type Stage } from '../../learning';
import type { Loaded } from '../../training/fineTuning';
import { valuesIn } from '../../training/trainee';
import { fitLayer, stepsOf } from './fit';
import type { Goal, Student } from './goal';
import type { CrossDistillParameters } from './index';
import { asRows, asStored, gainsOf, type Site } from './site';
import type { Variant } from './variants';

export interface Workshop {
  teacher: Loaded;
  goal: Goal;
  batches: Batch[];
  parameters: CrossDistillParameters;
  /** Of one whole layer, for the meter. */
  workOf(variant: Variant, site: Site): number;
  stage: Stage;
  meter: LossMeter;
  context: Context;
}

/** Gives a layer's input for each batch. It reads the weights as they are when it gets to them. */
function follower(
  { teacher: { graph, path }, batches, context }: Workshop,
  weights: Weights,
): (site: Site) => Promise<HostTensor[]> {
  const stepper = new Stepper(
    graph,
    batches.map(({ feeds }) => feeds),
    (piece) => ({ graph: piece, weights }),
    context,
  );
  return async ({ input, layer }) => {
    const found: HostTensor[] = [];
    await stepper.advance([input], (values) => void found.push(values[input]));
    if (found.every(({ data }) => (data as Float32Array).every(Number.isFinite))) return found;
    throw new InputError(
      path,
      `The input of ${layer.module} is NaN or infinite.`,
      'Check the data and the model.',
    );
  };
}

/** `name` tells its stages from those of the other variants. */
export async function pruneWith(
  variant: Variant,
  name: string,
  workshop: Workshop,
): Promise<Student> {
  const { teacher, goal, batches, parameters, stage, meter, context } = workshop;
  const sites = variant.mixings.length > 0 ? goal.sites : [];
  const student = goal.start(
    teacher.weights,
    goal.layers.filter((layer) => !sites.some((site) => site.layer === layer)),
  );
  const [inTeacher, inStudent] = [teacher, student].map(({ weights }) =>
    follower(workshop, weights),
  );

  for (const [at, site] of sites.entries()) {
    const { layer } = site;
    const work = workshop.workOf(variant, site);
    const part = await stage(
      `${name}-${at}`,
      async () => {
        meter.begin(`${variant.label}: layer ${at + 1} of ${sites.length}`, ['Loss']);
        const [theirs, ours] = [await inTeacher(site), await inStudent(site)];
        const { rows, kept } = await fitLayer(
          {
            site,
            original: asRows(layer, valuesIn(teacher.weights, layer.name)),
            gains: gainsOf(site, teacher.weights),
            seen: batches.map((batch, at) => ({ batch, teacher: theirs[at], student: ours[at] })),
          },
          {
            ...parameters,
            teacher,
            variant,
            shrink: goal.shrinkOf(site, student),
            onLoss: (loss) => meter.record([loss], work / stepsOf(variant, site, parameters.steps)),
          },
          context,
        );
        return {
          facts: {
            kept: [...kept].map(([group, stay]) => [goal.groups.indexOf(group), stay] as const),
          },
          entries: entriesOf(new Map([[layer.name, asStored(layer, rows)]])),
        };
      },
      () => meter.skip(work),
    );
    student.weights.set(layer.name, part.floats(layer.name));
    for (const [group, stay] of part.facts.kept) student.kept.set(goal.groups[group], stay);
  }
  return student;
}
