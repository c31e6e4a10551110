// Declares a quantization that trains. Its code is loaded only when it is used.
import type { ParameterValues } from '../../../protocol/methods';
import { withPresets, type Presets } from '../../learning';
import { parameterError } from '../../parameters';
import { defineQuantize, type Declaration, type QuantizeMethod } from '../define';
import type { Teacher } from './course';

interface Learning<Parameters> {
  presets: Presets;
  load(): Promise<Teacher<Parameters>>;
}

export type LearnedMethod = QuantizeMethod & Learning<ParameterValues>;

export function isLearned(method: QuantizeMethod): method is LearnedMethod {
  return method.learns === true;
}

export function defineLearned<Parameters>(
  method: Declaration<Parameters> & Learning<Parameters>,
): QuantizeMethod {
  return defineQuantize<Parameters>({
    ...method,
    learns: true,
    parameters: withPresets(method.parameters, method.presets),
  });
}

/** The check of a method whose result only a QDQ graph can hold. */
export function staticOnly(id: string): (...given: [unknown, unknown, object]) => void {
  return (_model, _layers, parameters) => {
    const { format = 'qdq' } = parameters as ParameterValues;
    if (format !== 'qdq')
      throw parameterError(
        'format',
        `The format ${format} cannot hold what ${id} makes.`,
        'Choose the format qdq.',
      );
  };
}
