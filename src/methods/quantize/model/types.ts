// What quantization adds to a model.
import type { Value } from '../../../graph/types';
import type { LayerSettings } from '../../../protocol/quantize';
import type { Layer } from '../../model/types';
import type { GridScheme } from '../grid/band';

export interface PlannedLayer extends Layer {
  settings: LayerSettings & GridScheme;
}

/** An activation stands for scale * code, with whole codes from `low` (at most 0) to `high`. */
export interface ActivationGrid {
  scale: number;
  low: number;
  high: number;
}

export interface InputQuantizer extends ActivationGrid {
  /** Each input channel is first multiplied by its own. */
  factors?: Float32Array;
  /** The grid of the negative values, where this one serves only the positive. */
  negative?: ActivationGrid;
  /** Each example is scaled at run time, so that its largest magnitude gets the code `high`. */
  perExample?: boolean;
}

/** Adds (input * down) * up + bias to `output`, along the last axis. */
export interface Correction {
  input: Value;
  output: Value;
  /** [inputs, rank] */
  down: Float32Array;
  /** [rank, outputs] */
  up: Float32Array;
  bias: Float32Array;
}
