// What all methods that learn have in common.
import type { Contents, Entry, Part } from '../checkpoint/parts';
import { sum } from '../compute/numbers';
import type { Value, Weights } from '../graph/types';
import type { ParameterSpec, ParameterValues } from '../protocol/methods';

/** Known before any work. */
export interface Cost {
  multiplications: number;
  /** Numbers that an optimiser moves, summed over its steps. */
  updates?: number;
}

export function totalOf(costs: Cost[]): Required<Cost> {
  return {
    multiplications: sum(costs.map(({ multiplications }) => multiplications)),
    updates: sum(costs.map(({ updates = 0 }) => updates)),
  };
}

/**
 * Does a part of the work and puts its result on disk. If an interrupted run of the same job
 * got that far, its result is used, and `onResumed` is called instead.
 */
export type Stage = <Facts>(
  name: string,
  work: () => Contents<Facts> | Promise<Contents<Facts>>,
  onResumed?: () => void,
) => Promise<Part<Facts>>;

/** A file for the output's folder of parts. */
export type Deliverable = { file: string } & (
  { kind: string; contents: Contents<unknown> } | { bytes: Uint8Array }
);

const PRESETS = ['quick', 'paper'] as const;
export type Presets = Record<(typeof PRESETS)[number], ParameterValues>;

const PRESET: ParameterSpec = {
  name: 'preset',
  help: "Fills in what you leave unset: quick for a few cores, or the paper's settings.",
  type: 'text',
  choices: [...PRESETS],
  default: 'quick',
  prominent: true,
};

function withPresetValues(spec: ParameterSpec, { quick, paper }: Presets): ParameterSpec {
  const values = [
    spec.name in quick && `Quick: ${quick[spec.name]}.`,
    spec.name in paper && `Paper: ${paper[spec.name]}.`,
  ];
  return { ...spec, help: [spec.help, ...values].filter(Boolean).join(' ') };
}

/** The choice of a preset, and the parameters with each preset's values in their help. */
export function withPresets(parameters: ParameterSpec[], presets: Presets): ParameterSpec[] {
  return [PRESET, ...parameters.map((spec) => withPresetValues(spec, presets))];
}

export function count(name: string, help: string, min = 1): ParameterSpec {
  return { name, help, type: 'integer', min };
}

export function positive(name: string, help: string): ParameterSpec {
  return { name, help, type: 'number', above: 0 };
}

export function choice(name: string, help: string, choices: string[]): ParameterSpec {
  return { name, help, type: 'text', choices, default: choices[0] };
}

export function entriesOf(weights: Weights, prefix = ''): [string, Entry][] {
  return [...weights].map(([name, values]) => [prefix + name, { shape: [values.length], values }]);
}

export function weightsIn(part: Part<unknown>, names: Iterable<Value>, prefix = ''): Weights {
  return new Map([...names].map((name) => [name, part.floats(prefix + name)]));
}

export const USUAL_RATE =
  'By default 0.002 for a narrow CNN, and less for wider layers, transformers and batches under 16.';

export const IMAGE_SIZE = count(
  'image_size',
  'The side of the images that are made, if the model does not say.',
  4,
);
