// The parameters that the method "auto" takes: its own, and those that it hands on to every candidate.
import { AUTO_METHODS } from '../../methods/auto';
import { InputError } from '../../protocol/errors';
import { optionsBeside, type MethodInfo, type ParameterSpec } from '../../protocol/methods';
import { AUTO } from '../../protocol/search';
import { MERGE_DATA_OPTIONS, MERGE_OPTIONS } from '../merge/options';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS } from '../quantize/options';
import { REWORK_OPTIONS } from '../rework/options';
import { SCORED_ON } from '../running/options';

export function autoMethodOf(kind: MethodInfo['kind']): MethodInfo {
  const method = AUTO_METHODS.find((each) => each.kind === kind);
  if (method) return method;
  throw new InputError(
    `Method "${AUTO}"`,
    `The methods that ${kind} a model serve different ends, so none can stand in for another.`,
    'Name one.',
  );
}

export function handedOn(method: MethodInfo): ParameterSpec[] {
  const options =
    method.kind === 'merge'
      ? [...MERGE_OPTIONS, ...MERGE_DATA_OPTIONS]
      : method.kind === 'quantize'
        ? [...LAYER_OPTIONS, ...QUANTIZE_OPTIONS]
        : REWORK_OPTIONS;
  return optionsBeside(method, options).filter((spec) => spec !== SCORED_ON);
}

export function autoSpecsOf(method: MethodInfo): ParameterSpec[] {
  return [...method.parameters, ...handedOn(method)];
}
