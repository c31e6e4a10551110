// Cross distillation: each layer is refitted to the original while it is thinned.
import type { ParameterSpec } from '../../../protocol/methods';
import { choice, count, positive } from '../../learning';
import { MULTIPLE } from '../../model/channels/widths';
import { defineRework } from '../../rework';
import {
  COMPUTE,
  patternOf,
  RECOVERY,
  spareOf,
  sparsityOf,
  usualSparsity,
  type Recovering,
  type Thinning,
} from '../parameters';

export interface CrossDistillParameters extends Thinning, Recovering {
  variant: 'best' | 'cd' | 'scd' | 'refit' | 'magnitude';
  mu?: number;
  alpha: number;
  beta?: number;
  sweep: boolean;
  shrink: 'hard' | 'soft';
  ridge?: number;
  samples: number;
  steps: number;
  learning_rate: number;
}

function share(name: string, help: string): ParameterSpec {
  return { name, help, type: 'number', min: 0, max: 1 };
}

export const USUAL = { weights: 0.7, channels: 0.3 };

export const crossDistill = defineRework<CrossDistillParameters>({
  id: 'cross_distill',
  kind: 'prune',
  title: 'Cross distillation',
  purpose:
    'Prunes from 10 to 500 unlabelled examples, by refitting each layer to the original while it is thinned.',
  citation:
    'Bai, "Network Compression and Architecture Search in Deep Learning", PhD thesis, 2021, chapter 3',
  needs: { data: true },
  parameters: [
    patternOf('unstructured', 'channels'),
    sparsityOf('0.7, or 0.3 for channels'),
    COMPUTE,
    {
      ...choice(
        'variant',
        "cd and scd feed each network's activations to the other, refit is plain layer-wise regression, and magnitude refits nothing. best tries all four on held-out examples.",
        ['best', 'cd', 'scd', 'refit', 'magnitude'],
      ),
      prominent: true,
    },
    {
      ...count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
      prominent: true,
    },
    share(
      'mu',
      "For cd: the share of the loss on the original's activations. By default 0.9 with residual connections, or else 0.6.",
    ),
    {
      ...share('alpha', "For scd: the share of its own activations in the original's input."),
      default: 0.9,
    },
    share(
      'beta',
      'For scd: the same for the pruned layer. By default 0.5 with residual connections, or else 0.3.',
    ),
    {
      name: 'sweep',
      help: 'For scd: try eight pairs of alpha and beta instead of one, and draw their errors.',
      type: 'boolean',
      default: false,
    },
    choice(
      'shrink',
      'hard leaves what survives a step as it is; soft shrinks that too, as the thesis prints it.',
      ['hard', 'soft'],
    ),
    {
      name: 'ridge',
      help: 'How hard weights are held to the original. By default 0.01, or 0.3 for a layer that sees fewer rows than twice its inputs.',
      type: 'number',
      min: 0.0001,
    },
    count('steps', 'Steps for each layer. Its sparsity rises over the first third.', 3),
    { ...positive('learning_rate', "Adam's, for those."), default: 0.001 },
    spareOf('first_and_last', 'last', 'none'),
    MULTIPLE,
    ...RECOVERY,
  ],
  presets: {
    quick: { samples: 200, steps: 600, batch_size: 32 },
    paper: { samples: 500, steps: 3000, batch_size: 64 },
  },
  defaultsBy: usualSparsity(USUAL.weights, USUAL.channels),
  load: async () => (await import('./plan')).plan,
});
