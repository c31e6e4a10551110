import { kernels } from '../../../compute/kernels';
import { copyVector } from '../../../compute/memory';
import { InputError } from '../../../protocol/errors';
import { defineMerge } from '../define';

export const passthrough = defineMerge<{ scale: number[] }>({
  id: 'passthrough',
  title: 'Passthrough',
  purpose:
    "Takes one model's tensors as they are. With slices, it stacks layers of several models into one.",
  needs: { base: false, fisher: false, experts: { min: 1, max: 1 } },
  space: 'weights',
  winner: 'largest',
  parameters: [
    {
      name: 'scale',
      help: 'Multiplies the weights. Usually set for a few tensors, with a filter.',
      type: 'number',
      default: 1,
      perExpert: true,
      slider: { min: 0, max: 2, step: 0.05 },
    },
  ],

  combine({ experts, out, length, tensor }, { scale: [scale] }) {
    // With one input there is no other for NaN to differ from, so nothing later would notice it.
    if (!kernels.allWithin(experts.first, -Infinity, Infinity, length)) {
      throw new InputError(
        `Tensor "${tensor.name}"`,
        'It has NaN in the model that it is taken from.',
        "That model's training probably diverged; use an earlier checkpoint.",
      );
    }
    if (scale === 1) copyVector(out, experts.first, length);
    else kernels.scale(out, experts.first, scale, length);
  },
});
