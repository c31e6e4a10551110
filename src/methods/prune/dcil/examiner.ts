// The examples of a run, and what the pruned path gets right of those that are held out.
import type { Context } from '../../../compute/context';
import type { Batch } from '../../../data/types';
import { spread } from '../../../evaluate/samples';
import type { Feeds, Weights } from '../../../graph/types';
import { accuracyOn, labelledBy, withNormsMeasured, type Loaded } from '../../training/fineTuning';
import { byLabels } from '../../training/labels';
import { examplesOf, weightsOf, withHeldOut, type Trainee } from '../../training/trainee';
import type { Looping } from './parameters';

/** A chart's many points are measured on this many batches: for the statistics, and held out. */
export const GLANCE = { statistics: 6, held: 12 };

export class Examiner {
  private constructor(
    readonly original: Loaded,
    /** For training, with the labels. */
    readonly feeds: Feeds[],
    private readonly held: Batch[],
    private readonly isLive: boolean,
    private readonly context: Context,
  ) {}

  static async open(
    trainee: Trainee,
    parameters: Looping,
    isLive: boolean,
    context: Context,
  ): Promise<Examiner> {
    const original = { ...trainee, weights: weightsOf(trainee) };
    const split = await withHeldOut(examplesOf(trainee, 5), parameters, trainee.seed);
    const { feeds } = byLabels(trainee, await labelledBy(original, split.training, context));
    const held = await labelledBy(original, split.held, context);
    return new Examiner(original, feeds, held, isLive, context);
  }

  /** The same on a few batches. */
  glancing(): Examiner {
    const [feeds, held] = [spread(this.feeds, GLANCE.statistics), spread(this.held, GLANCE.held)];
    return new Examiner(this.original, feeds, held, this.isLive, this.context);
  }

  /** All the model's weights with these in place, and the statistics that its BatchNorms then see. */
  async completed(changed: Weights): Promise<Weights> {
    const weights = new Map([...this.original.weights, ...changed]);
    if (!this.isLive) return weights;
    return withNormsMeasured({ ...this.original, weights }, this.feeds, this.context);
  }

  accuracy(weights = this.original.weights): Promise<number> {
    return accuracyOn({ ...this.original, weights }, this.held, this.context);
  }
}
