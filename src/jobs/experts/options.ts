import { parameterError, resolveParameters } from '../../methods/parameters';
import {
  DENSE_MODEL_PARAMETERS,
  EXPERT_PARAMETERS,
  PROPAGATION_PARAMETERS,
  type ExpertsRequest,
} from '../../protocol/experts';
import type { ParameterSpec } from '../../protocol/methods';

export type ExpertOptions = {
  shared_base: boolean;
  bargain: 'every_layer' | 'first_layer';
  form: 'mean' | 'propagated';
  gamma: number;
  momentum: number;
  momentum_angle: number;
  raw_step: boolean;
  keep_shared: boolean;
  routed_scale?: number;
  shard_size: number;
};

/** A parameter that is set but would have no effect is an error. */
export function optionsOf({ parameters = {}, out }: ExpertsRequest): ExpertOptions {
  const resolved = resolveParameters('experts', EXPERT_PARAMETERS, parameters);
  const refuseAny = (specs: ParameterSpec[], problem: string, advice: string): void => {
    const set = specs.find((spec) => resolved[spec.name] !== spec.default);
    if (set) throw parameterError(set.name, problem, `${advice}, or remove it.`);
  };
  if (out === undefined)
    refuseAny(DENSE_MODEL_PARAMETERS, 'It only applies to a dense model.', 'Name an output');
  if (resolved.form !== 'propagated')
    refuseAny(PROPAGATION_PARAMETERS, 'It only applies to propagation.', 'Set form=propagated');
  return resolved as ExpertOptions;
}
