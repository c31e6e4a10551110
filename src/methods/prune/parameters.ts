// The parameters that pruning methods share.
import type { ParameterSpec, ParameterValues } from '../../protocol/methods';
import { choice, count, positive, USUAL_RATE } from '../learning';

export interface Thinning {
  pattern: 'unstructured' | '2:4' | 'channels';
  /** Absent where it follows from the pattern. */
  sparsity?: number;
  scope?: 'layer' | 'global';
  spare: 'last' | 'first_and_last' | 'none';
  compute?: number;
  multiple?: number;
}

const PATTERN_HELP = {
  unstructured: 'single weights',
  '2:4': 'two of every four inputs, as sparse tensor cores need',
  channels: 'whole channels, which alone makes the model smaller and faster',
};

export function patternOf(...patterns: Thinning['pattern'][]): ParameterSpec {
  const help = `What goes: ${patterns.map((each) => PATTERN_HELP[each]).join('; ')}.`;
  return { ...choice('pattern', help, patterns), prominent: true };
}

export function sparsityOf(byDefault: string): ParameterSpec {
  return {
    name: 'sparsity',
    help: `The share of the weights, or of the channels, that goes. By default ${byDefault}.`,
    type: 'number',
    min: 0,
    max: 0.999,
    slider: { min: 0, max: 0.99, step: 0.01 },
  };
}

export function scopeOf(...scopes: NonNullable<Thinning['scope']>[]): ParameterSpec {
  return choice('scope', 'Rank the weights within each layer, or across them all.', scopes);
}

export function spareOf(...choices: Thinning['spare'][]): ParameterSpec {
  return choice(
    'spare',
    'The layers that stay whole unless a rule names them. So do embeddings.',
    choices,
  );
}

export const COMPUTE: ParameterSpec = {
  name: 'compute',
  help: 'For channels, in place of sparsity: the share of the multiply-adds to keep, at most.',
  type: 'number',
  above: 0,
  max: 1,
  prominent: true,
};

export interface Recovering {
  recovery_steps: number;
  recovery_samples: number;
  recovery_rate?: number;
  batch_size: number;
}

export const RECOVERY: ParameterSpec[] = [
  {
    ...count(
      'recovery_steps',
      'Steps of fine-tuning afterwards, with what was pruned held at zero. Needs data.',
      0,
    ),
    default: 0,
    prominent: true,
  },
  {
    ...count('recovery_samples', 'Examples for that. A fifth of them are held out.', 5),
    default: 20_000,
  },
  positive('recovery_rate', `Adam's peak rate for that. ${USUAL_RATE}`),
  { ...count('batch_size', 'Examples in a step.'), default: 64 },
];

/** For a method's `defaultsBy`. */
export function usualSparsity(
  ofWeights: number,
  ofChannels: number,
): (given: Partial<Thinning>) => ParameterValues {
  return ({ pattern, compute }): ParameterValues =>
    compute === undefined ? { sparsity: pattern === 'channels' ? ofChannels : ofWeights } : {};
}
