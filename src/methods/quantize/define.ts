// What a quantization method is.
import type { Chart } from '../../protocol/charts';
import type { MethodInfo, ParameterValues } from '../../protocol/methods';
import type { Scheme } from '../../protocol/quantize';
import type { Layer, Model } from '../model/types';
import type { GridScheme } from './grid/band';
import type { Matrix } from './grid/bands';
import type { Grid } from './grid/grid';
import type { Draft } from './model/draft';
import type { PlannedLayer } from './model/types';

/** `Parameters` are its own together with those of every quantization, such as `activation_bits`. */
export interface QuantizeMethod<Parameters = ParameterValues> extends MethodInfo {
  /** Its own defaults for parameters that every quantization has. */
  defaults?: ParameterValues;
  /** What it settles for its layers, whatever the plan says. */
  fixed?: Partial<Scheme>;
  /** The same, where that depends on its parameters. */
  fixedBy?(parameters: Parameters): Partial<Scheme>;
  /** All channels of a layer get one zero point, which integer convolutions need of an asymmetric grid. */
  sharesZeroPoint?: boolean;
  /** Its weights take 1 or 2 bits each, which name one of a few levels. */
  storesLevels?: boolean;
  /** The layers that it leaves in float unless a rule names them. */
  spares?(model: Model): Layer[];
  /** Why it needs examples for this model, as it would follow "since", although not for every one. */
  usesExamples?(model: Model, parameters: Parameters): string | undefined;
  /** Throws an InputError if it cannot quantize these layers. Runs before any work, and for each preview. */
  check?(model: Model, layers: PlannedLayer[], parameters: Parameters): void | Promise<void>;
  /** At most how much it adds to the output for a layer, besides codes, scales and zero points. */
  addedBytes?(layer: PlannedLayer): number;
  /** The grid that it lays over weights alone, for previews. By default that of plain rounding. */
  fit?(weights: Matrix, scheme: GridScheme, parameters: Parameters): Grid;
  /** What the plan editor shows of one layer, from its weights alone. */
  draw?(weights: Matrix, scheme: GridScheme, parameters: Parameters): Chart[];
  /** Thins out the draft's examples, for itself and for the methods that run after it. */
  pickExamples?(draft: Draft, parameters: Parameters): Promise<void>;
  /**
   * Decides grids for its layers; one it leaves without is rounded plainly. With `activation_bits`
   * their inputs are calibrated already, unless it `needs.activations` and so does that itself.
   */
  run?(draft: Draft, layers: PlannedLayer[], parameters: Parameters): Promise<void>;
}

export type Declaration<Parameters> = Omit<QuantizeMethod<Parameters>, 'kind' | 'needs'> & {
  needs: Pick<MethodInfo['needs'], 'data' | 'activations'>;
};

export function defineQuantize<Parameters>(method: Declaration<Parameters>): QuantizeMethod {
  return {
    ...method,
    kind: 'quantize',
    needs: { base: false, fisher: false, ...method.needs },
  } as unknown as QuantizeMethod;
}
