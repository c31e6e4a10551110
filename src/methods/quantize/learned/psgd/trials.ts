// Fine-tunes at ever lower strengths, until one keeps the unrounded model's accuracy.
import type { Context } from '../../../../compute/context';
import type { Batch } from '../../../../data/types';
import type { Weights } from '../../../../graph/types';
import { DivergedError } from '../../../../train/descent';
import { edgeLayers } from '../../../model/layers';
import { accuracyOn } from '../../../training/fineTuning';
import { type Travelled } from '../../../training/legs';
import { valuesIn } from '../../../training/trainee';
import type { PlannedLayer } from '../../model/types';
import type { Assignment } from '../course';
import { rounded } from '../levels';
import type { PsgdParameters } from './index';
import { onGrid, pruned } from './scaling';

export type Accuracies = Record<'float' | 'rounded', number>;
export type Trial = Travelled<Accuracies> & Accuracies & { strength: number };

/** What becomes of each layer in the end. */
export interface Goal {
  /** Undefined for one that heads for zero. */
  bitsOf(layer: PlannedLayer): number | undefined;
  thinnedOut(layer: PlannedLayer, weights: Weights): Float32Array;
}

export function goalOf({ model }: Assignment, { target, sparsity }: PsgdParameters): Goal {
  const edges = Object.values(edgeLayers(model.layers)).map((layer) => layer?.name);
  const isPruned = ({ name }: PlannedLayer): boolean => target === 'zero' && !edges.includes(name);
  return {
    bitsOf: (layer) => (isPruned(layer) ? undefined : layer.settings.bits),
    thinnedOut(layer, weights) {
      const values = valuesIn(weights, layer.name);
      return isPruned(layer) ? pruned(values, sparsity) : values;
    },
  };
}

export async function accuraciesOf(
  { path, graph, layers }: Assignment,
  { thinnedOut }: Goal,
  weights: Weights,
  held: Batch[],
  context: Context,
): Promise<Accuracies> {
  const final = layers.map(
    (layer) =>
      [layer.name, rounded(onGrid(layer.settings.bits), thinnedOut(layer, weights))] as const,
  );
  return {
    float: await accuracyOn({ path, graph, weights }, held, context),
    rounded: await accuracyOn(
      { path, graph, weights: new Map([...weights, ...final]) },
      held,
      context,
    ),
  };
}

/** One that diverges is passed over with a note, unless all do. */
export async function tryStrengths(
  strengths: number[],
  attempt: (strength: number) => Promise<Travelled<Accuracies>>,
  isIntact: (trial: Trial) => boolean,
  notes: string[],
): Promise<{ trials: Trial[]; chosen: Trial }> {
  const trials: Trial[] = [];
  for (const strength of strengths) {
    try {
      const travelled = await attempt(strength);
      const trial = {
        ...travelled,
        ...travelled.measures[travelled.measures.length - 1].measure,
        strength,
      };
      trials.push(trial);
      if (isIntact(trial)) return { trials, chosen: trial };
    } catch (error) {
      const isLastHope = strength === strengths.at(-1) && trials.length === 0;
      if (!(error instanceof DivergedError) || isLastHope) throw error;
      notes.push(`Training diverged at strength ${strength}.`);
    }
  }
  return { trials, chosen: trials.toSorted((a, b) => b.rounded - a.rounded)[0] };
}
