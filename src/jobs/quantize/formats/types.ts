import type { Sinks } from '../../../checkpoint/layout';
import type { TensorShape, TensorSource } from '../../../checkpoint/types';
import type { Layer } from '../../../methods/model/types';
import type { Part } from '../../../methods/quantize/grid/store';
import type { Draft } from '../../../methods/quantize/model/draft';
import type { PlannedLayer } from '../../../methods/quantize/model/types';

/** Changes a layer's settings, or with null keeps the layer in float, and says why. */
export type Adjust = (change: Partial<PlannedLayer['settings']> | null, reason?: string) => void;

/** A tensor of the output that is not made by rounding. */
export interface Carried extends TensorShape {
  source: TensorSource;
}

export interface LaidOut {
  sinks: Sinks;
  carried: Carried[];
}

export interface Place {
  /** A weight file, or the folder to put them in. */
  path: string;
  isFolder: boolean;
  /** A function, since laying out adds to what the draft records. */
  metadata(): Map<string, string>;
}

/** How one model is written in one format. */
export interface Writer {
  /** Makes the settings ones that the format can hold. */
  fit(layer: Layer, settings: PlannedLayer['settings'], adjust: Adjust): void;
  /** Codes come first. */
  partsOf(layer: PlannedLayer): Part[];
  /** The bytes besides these layers' parts: other tensors, and at most this much header or graph. */
  otherBytes(layers: PlannedLayer[]): number;
  layOut(place: Place, draft: Draft): LaidOut;
}
