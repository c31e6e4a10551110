// One module in training: latent float weights, requantized at every step, and learned steps for its activations.
import type { Batch } from '../../../../data/types';
import { withPorts } from '../../../../graph/cutting';
import type { Feeds, HostTensor, Value, Weights } from '../../../../graph/types';
import { adam } from '../../../../train/adam';
import type { Training } from '../../../../train/loop';
import { onLatent } from '../../../../train/optimisers';
import { rateAt } from '../../../../train/schedules';
import type { Draft } from '../../model/draft';
import type { PlannedLayer } from '../../model/types';
import type { Assignment } from '../course';
import { codedAround, type Coded, type Settled } from '../grids';
import { alternating, roundingBy, ternary, type Coder } from '../levels';
import { floatsIn, lossOfZeros, meanWeights } from '../reconstruction';
import { gridsAt, sitesIn, type SiteGrids, type Sites } from '../sites';
import { logSteps, studentOf, withLearnedSteps } from '../student';
import { distanceToTargets, targetFeeds } from '../supervision';
import type { MremParameters } from './index';
import type { Module } from './modules';

function coderOf({ settings: { bits } }: PlannedLayer): Coder {
  return bits === 2 ? ternary : alternating(2 ** (bits - 1) - 1);
}

export function codedOf(layer: PlannedLayer, latent: Float32Array): Coded {
  const codes = new Float32Array(latent.length);
  return codedAround(layer, codes, coderOf(layer)(latent, codes) || 1);
}

export interface Classroom {
  assignment: Assignment;
  draft: Draft;
  batches: Batch[];
  sites: Sites;
  grids: SiteGrids;
  parameters: MremParameters;
}

/** The module's output, beside the loss. */
export const HANDED_ON = 'mrem~output';

export class Pupil {
  private readonly latents: Weights;
  private readonly floats: Value[];
  private readonly grids: SiteGrids;

  /** `float` are the module's inputs and its taps in the float model, for each batch. */
  constructor(
    private readonly room: Classroom,
    readonly module: Module,
    readonly float: Feeds[],
  ) {
    this.latents = room.draft.weights(
      'float',
      module.layers.map(({ name }) => name),
    );
    this.floats = floatsIn(room.assignment, module.piece);
    this.grids = gridsAt(sitesIn(room.sites, module.piece), room.grids);
  }

  /** For one step on a batch, with this in place of the float input. */
  feeds(batch: number, input: HostTensor): Feeds {
    const float = this.float[batch];
    const targets = targetFeeds(this.module.taps, float, (tap) =>
      meanWeights(this.room.batches[batch], float[tap]),
    );
    return { ...float, ...targets, [this.module.input]: input };
  }

  training(): Omit<Training, 'batches'> {
    const { module, latents, room } = this;
    const { steps, learning_rate: rate, step_rate: stepRate } = room.parameters;
    const logs = logSteps(this.grids);
    return {
      path: room.assignment.path,
      graph: studentOf(room.draft, withPorts(module, this.float[0]), {
        learnedSteps: this.grids.keys(),
      }),
      weights: new Map([...room.draft.weights('quantized', module.piece.weights.keys()), ...logs]),
      trainable: [...latents.keys(), ...this.floats, ...logs.keys()],
      objective(builder) {
        builder.output(HANDED_ON, module.output);
        return distanceToTargets(builder, module.taps);
      },
      steps,
      optimiser: adam(),
      optimiserFor(name) {
        const [layer, latent] = [
          module.layers.find((each) => each.name === name),
          latents.get(name),
        ];
        return layer && latent && onLatent(latent, roundingBy(coderOf(layer)), adam());
      },
      schedule: { rate, decay: 'linear' },
      rateFor: (name, step) =>
        logs.has(name) ? rateAt({ rate: stepRate, decay: 'linear' }, step, steps) : undefined,
      yardstick: lossOfZeros(this.float[0][module.output]),
      slack: lossOfZeros(this.float[0][module.output]),
    };
  }

  settled(trained: Weights): Settled {
    const valuesOf = (from: Weights, name: Value): Float32Array =>
      from.get(name) ?? new Float32Array();
    return {
      layers: new Map(
        this.module.layers.map((layer) => [
          layer.name,
          codedOf(layer, valuesOf(this.latents, layer.name)),
        ]),
      ),
      activations: withLearnedSteps(this.grids, trained),
      floats: new Map(this.floats.map((name) => [name, valuesOf(trained, name)])),
    };
  }
}
