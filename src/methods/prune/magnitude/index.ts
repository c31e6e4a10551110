// Magnitude pruning: the smallest weights go.
import { MULTIPLE } from '../../model/channels/widths';
import { defineRework } from '../../rework';
import {
  COMPUTE,
  patternOf,
  RECOVERY,
  scopeOf,
  spareOf,
  sparsityOf,
  usualSparsity,
  type Recovering,
  type Thinning,
} from '../parameters';

export type MagnitudeParameters = Thinning & Recovering;

export const USUAL = { weights: 0.5, channels: 0.3 };

export const magnitude = defineRework<MagnitudeParameters>({
  id: 'magnitude',
  kind: 'prune',
  title: 'Magnitude pruning',
  purpose:
    'Zeroes the smallest weights, or removes the channels with the smallest norms. With data it can fine-tune what is left.',
  needs: {},
  parameters: [
    patternOf('unstructured', '2:4', 'channels'),
    sparsityOf('0.5, or 0.3 for channels'),
    COMPUTE,
    scopeOf('layer', 'global'),
    spareOf('last', 'first_and_last', 'none'),
    MULTIPLE,
    ...RECOVERY,
  ],
  defaultsBy: usualSparsity(USUAL.weights, USUAL.channels),
  usesData: ({ recovery_steps: steps }) => steps > 0,
  load: async () => (await import('./prune')).plan,
  withoutGraph: ({ pattern, recovery_steps: steps }) =>
    pattern === 'channels' || steps > 0
      ? undefined
      : import('./prune').then(({ planZeros }) => planZeros),
});
