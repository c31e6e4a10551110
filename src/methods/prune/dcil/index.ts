// DCIL: dynamic pruning, in which the pruned weights go on learning in a dense pass.
import { choice } from '../../learning';
import { MULTIPLE } from '../../model/channels/widths';
import { defineRework } from '../../rework';
import {
  COMPUTE,
  patternOf,
  scopeOf,
  spareOf,
  sparsityOf,
  usualSparsity,
  type Thinning,
} from '../parameters';
import { loopingWith, PRESETS, THESIS, USUAL, type Looping } from './parameters';

export interface DcilParameters extends Thinning, Looping {
  update: 'dcil' | 'dpf';
}

export const dcil = defineRework<DcilParameters>({
  id: 'dcil',
  kind: 'prune',
  title: 'Prune while training (DCIL)',
  purpose:
    'Raises the sparsity while it fine-tunes. Pruned weights go on learning in a dense copy of the model, and return if they grow.',
  citation: `${THESIS}, chapter 5`,
  needs: { data: true },
  parameters: [
    patternOf('unstructured', 'channels'),
    sparsityOf('0.8, or 0.3 for channels'),
    COMPUTE,
    scopeOf('global', 'layer'),
    spareOf('last', 'first_and_last', 'none'),
    MULTIPLE,
    choice(
      'update',
      "What moves a pruned weight: the dense path's gradient, or as in the baseline DPF the pruned path's, which takes half the time.",
      ['dcil', 'dpf'],
    ),
    ...loopingWith('momentum', 'nesterov', 'adam'),
  ],
  // A short run at a lower rate revives too few weights.
  presets: { ...PRESETS, quick: { ...PRESETS.quick, learning_rate: 0.04 } },
  defaultsBy: usualSparsity(USUAL.weights, USUAL.channels),
  load: async () => (await import('./learn')).plan,
});
