// A layer whose weights each lie between two codes, at a place that is learned.
import { clamp } from '../../../../compute/numbers';
import type { GraphBuilder } from '../../../../graph/builder';
import type { Value, Weights } from '../../../../graph/types';
import { total } from '../../../../train/losses';
import type { PlannedLayer } from '../../model/types';
import { groupFinder, groupsOf, perChannel, planesOf, type Coded } from '../grids';
import { startOfWeights, type Start } from './search';

/** Stretching the sigmoid lets it reach 0 and 1. */
const [STRETCH, MARGIN] = [1.2, 0.1];

export function shareOf(logit: number): number {
  return clamp(STRETCH / (1 + Math.exp(-logit)) - MARGIN, 0, 1);
}

/** The sum of 1 - |2h - 1|^beta. */
export function roundingPenalty(builder: GraphBuilder, shares: Value, beta: Value): Value {
  const centred = builder.op('Sub', [builder.op('Add', [shares, shares]), builder.float(1)]);
  // The runtime's Pow is many times slower than this.
  const size = builder.op('Add', [builder.op('Abs', [centred]), builder.float(1e-12)]);
  const power = builder.op('Exp', [builder.op('Mul', [builder.op('Log', [size]), beta])]);
  return total(builder, builder.op('Sub', [builder.float(1), power]));
}

export class SoftLayer {
  /** Its parameters: V, and the logarithm of s. */
  readonly logits: Value;
  readonly logSteps: Value;
  /** h(V), once `addTo` has been called. */
  shares = '';
  private readonly floors: Value;
  private readonly zeros: Value;

  constructor(
    readonly layer: PlannedLayer,
    private readonly values: Float32Array,
    private readonly starts: Start[] = groupsOf(layer, values).map((group) =>
      startOfWeights(group, layer.settings),
    ),
  ) {
    [this.logits, this.logSteps, this.floors, this.zeros] = [
      'logits',
      'steps',
      'floors',
      'zeros',
    ].map((role) => `soft~${role}~${layer.name}`);
  }

  /** With these, the layer's weights are as they were, apart from clipping. */
  start(): Weights {
    const { values, starts } = this;
    const groupOf = groupFinder(this.layer);
    const [floors, logits] = [new Float32Array(values.length), new Float32Array(values.length)];
    for (let at = 0; at < values.length; at++) {
      const { scale, zero } = starts[groupOf(at)];
      const floor = Math.floor(values[at] / scale);
      const rest = values[at] / scale - floor;
      floors[at] = floor + zero;
      logits[at] = Math.log((rest + MARGIN) / (STRETCH - MARGIN - rest));
    }
    return new Map([
      [this.logits, logits],
      [this.floors, floors],
      [this.logSteps, Float32Array.from(starts, ({ scale }) => Math.log(scale))],
      [this.zeros, Float32Array.from(starts, ({ zero }) => zero)],
    ]);
  }

  /** s * (clip(B + h + zp, 0, P) - zp) */
  addTo(builder: GraphBuilder): Value {
    const [planes, channels] = [planesOf(this.layer), perChannel(this.layer)];
    const sigmoid = builder.op('Sigmoid', [builder.weight(this.logits, planes)]);
    const stretched = builder.op('Sub', [
      builder.op('Mul', [sigmoid, builder.float(STRETCH)]),
      builder.float(MARGIN),
    ]);
    const within = (x: Value, top: number): Value =>
      builder.op('Clip', [x, builder.float(0), builder.float(top)]);
    this.shares = within(stretched, 1);
    const codes = within(
      builder.op('Add', [builder.weight(this.floors, planes), this.shares]),
      this.top,
    );
    return builder.op('Mul', [
      builder.op('Sub', [codes, builder.weight(this.zeros, channels)]),
      builder.op('Exp', [builder.weight(this.logSteps, channels)]),
    ]);
  }

  /** From the weights of `start`, which give nearest rounding, or from those after training. */
  harden(weights: Weights): Coded {
    const [logits, floors, logSteps, zeros] = [
      this.logits,
      this.floors,
      this.logSteps,
      this.zeros,
    ].map((name) => weights.get(name) ?? new Float32Array());
    const { top } = this;
    const codes = floors.map((floor, at) => clamp(floor + Number(logits[at] >= 0), 0, top));
    return { codes, scales: logSteps.map(Math.exp), zeros };
  }

  private get top(): number {
    return 2 ** this.layer.settings.bits - 1;
  }
}
