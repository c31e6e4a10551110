// What a tensor is for, going by its name and type.
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { isFloat } from '../../compute/dtypes';
import { parameterError } from '../../methods/parameters';
import { inModule } from '../wildcards';

/** Masks and tables that some versions of a library save and others do not. */
const BUFFER = /(^|\.)(masked_bias|inv_freq|causal_mask|position_ids|token_type_ids)$/;
const CAUSAL_MASK = /(^|\.)(attn|attention)\.bias$/;

/** Pretraining and task heads: a fine-tune for another task leaves them out. */
const OPTIONAL_MODULE =
  /(^|\.)(cls|lm_head|pooler|classifier|pre_classifier|qa_outputs|score|mask_token|vocab_(transform|layer_norm|projector)|(discriminator|generator)_predictions|generator_lm_head)(\.|$)/;

/** Never trained, so there is nothing to merge. */
export function isFixed({ modulePath, dtype, shape, count }: Tensor): boolean {
  return (
    !isFloat(dtype) ||
    count === 0 ||
    BUFFER.test(modulePath) ||
    (shape.length === 4 && CAUSAL_MASK.test(modulePath))
  );
}

export function mayBeAbsent({ modulePath }: Tensor): boolean {
  return OPTIONAL_MODULE.test(modulePath);
}

/** Adding up several experts' changes to a variance can make it negative. */
export function isRunningStatistic({ modulePath }: Tensor): boolean {
  return /(^|\.)running_(mean|var)$/.test(modulePath);
}

/** The same for a tensor of any layer. */
export function layerPattern({ modulePath }: Tensor): string {
  return modulePath.replace(/(^|\.)\d+(?=\.)/g, '$1*');
}

/** Whether a tensor lies in one of the modules that the `heads` parameter names. */
export function headMatcher(
  patterns: string | undefined,
  models: Checkpoint[],
): (tensor: Tensor) => boolean {
  const matchers = (patterns?.split(',') ?? []).map((pattern) => {
    const holds = inModule(pattern);
    const matches = ({ name, modulePath }: Tensor): boolean => holds(name) || holds(modulePath);
    if (models.some(({ tensors }) => tensors.some(matches))) return matches;
    throw parameterError(
      'heads',
      `"${pattern.trim()}" matches no tensor.`,
      'Name a module such as classifier.',
    );
  });
  return (tensor) => matchers.some((matches) => matches(tensor));
}
