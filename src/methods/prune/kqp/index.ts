// KQP: DCIL's loop, with PSGD's scaled gradients for the weights that stay.
import { choice } from '../../learning';
import { defineRework } from '../../rework';
import { loopingWith, PRESETS, THESIS, USUAL, type Looping } from '../dcil/parameters';
import { scopeOf, spareOf, sparsityOf, type Thinning } from '../parameters';

export interface KqpParameters extends Pick<Thinning, 'sparsity' | 'scope' | 'spare'>, Looping {
  bits: number;
  strength?: number;
  tolerance: number;
  statistics: 'rounded' | 'unrounded';
}

export const kqp = defineRework<KqpParameters>({
  id: 'kqp',
  kind: 'prune',
  title: 'Prune and quantize while training (KQP)',
  purpose:
    'Prunes as DCIL does, while the weights that stay are trained to gather on a grid of 3 or 4 bits. An ONNX output stores them as codes.',
  citation: `${THESIS}, chapter 6`,
  needs: { data: true },
  parameters: [
    sparsityOf('0.8'),
    {
      name: 'bits',
      help: 'The width of a weight in the pruned layers. The other layers stay in float.',
      type: 'integer',
      min: 2,
      max: 8,
      default: 4,
      slider: { min: 2, max: 8, step: 1 },
    },
    scopeOf('global', 'layer'),
    spareOf('last', 'first_and_last'),
    {
      name: 'strength',
      help: 'The size of the scaled gradients; 0 is the baseline, DCIL and then rounding. By default 4, and then 2 and 1 if training fails.',
      type: 'number',
      min: 0,
    },
    {
      name: 'tolerance',
      help: 'Training has failed if it loses more points of held-out accuracy than this before rounding.',
      type: 'number',
      min: 0,
      default: 10,
    },
    choice(
      'statistics',
      'The weights with which BatchNorms are measured at the end. The paper keeps the statistics of the unrounded ones.',
      ['rounded', 'unrounded'],
    ),
    // Adam would normalise the scaling away.
    ...loopingWith('momentum', 'nesterov'),
  ],
  presets: { ...PRESETS, paper: { ...PRESETS.paper, statistics: 'unrounded' } },
  defaults: { sparsity: USUAL.weights },
  load: async () => (await import('./learn')).plan,
});
