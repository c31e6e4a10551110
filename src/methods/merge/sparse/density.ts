import type { ParameterSpec } from '../../../protocol/methods';

export function densityParameter(how: string, own: Partial<ParameterSpec>): ParameterSpec {
  return {
    name: 'density',
    help: `The share of each expert's change that is kept in each tensor, ${how}.`,
    type: 'number',
    default: 1,
    suggested: 0.5,
    above: 0,
    max: 1,
    perExpert: true,
    slider: { min: 0.01, max: 1, step: 0.01 },
    ...own,
  };
}
