import { machineMemory, whoAllows } from '../../../compute/machine';
import { InputError } from '../../../protocol/errors';
import { formatBytes } from '../../../protocol/format';
import { widthOf } from '../../model/layout';
import { defineQuantize } from '../define';

export interface GptqParameters {
  damping: number;
  act_order: boolean;
}

/** The Hessian's sums, its damped copy and the factorisation's own are alive together. */
const BYTES_PER_ELEMENT = 32;

export const gptq = defineQuantize<GptqParameters>({
  id: 'gptq',
  title: 'GPTQ',
  purpose:
    "Rounds a layer's weights one input at a time, and shifts those still to come so that its output on your examples changes least.",
  citation:
    'Frantar, Ashkboos, Hoefler and Alistarh, "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers", 2022',
  needs: { data: true },
  parameters: [
    {
      name: 'damping',
      help: "Added to the diagonal of each layer's Hessian, as a share of its mean. More trusts the examples less.",
      type: 'number',
      above: 0,
      max: 1,
      default: 0.01,
    },
    {
      name: 'act_order',
      help: 'Round the weights of the largest inputs first. The stored order and groups stay the same.',
      type: 'boolean',
      default: true,
    },
  ],
  check(_, layers) {
    for (const layer of layers) {
      const bytes = BYTES_PER_ELEMENT * widthOf(layer) ** 2;
      if (bytes <= machineMemory()) continue;
      throw new InputError(
        `Layer ${layer.module}`,
        `GPTQ needs about ${formatBytes(bytes)} for its ${widthOf(layer)} inputs, and ${whoAllows(machineMemory())} ${formatBytes(machineMemory())}.`,
        'Give that layer the method rtn, or keep it.',
      );
    }
  },
  run: async (...given) => (await import('./run')).runGptq(...given),
});
