import type { ParameterSpec } from '../../../../protocol/methods';
import { choice, count, positive } from '../../../learning';
import { BASE, defineLearned, SAMPLES } from '../define';
import type { RetrofitParameters } from './retrofit';
import type { TakParameters } from './training';

const SHARED: ParameterSpec[] = [
  { ...SAMPLES, help: 'Examples per expert for its factors.' },
  choice(
    'output',
    'What should not drift. Auto is the input of the head if each expert has its own, and otherwise the logits.',
    ['auto', 'features', 'logits'],
  ),
  {
    name: 'lambda',
    help: "Scales the summed changes, the paper's alpha. Unset, it is tuned on the data.",
    type: 'number',
  },
  {
    name: 'reuse',
    help: 'Factor files to use as they are: a folder or an output with one for each expert, or one file for all.',
    type: 'text',
  },
];

const CITATION =
  'Porrello et al., "Dataless Weight Disentanglement in Task Arithmetic via Kronecker-Factored Approximate Curvature", 2026';

export const tak = defineLearned<TakParameters>({
  id: 'tak',
  title: 'TAK',
  purpose:
    "Fine-tunes the base anew for each expert's task and head, with a penalty for moving the other tasks' outputs, and adds the changes.",
  citation: CITATION,
  needs: { data: true, labels: true },
  parameters: [
    {
      ...choice(
        'regime',
        'Ordinary trains the attention projections. Linearised trains every layer, but its result is right only in linearised form.',
        ['ordinary', 'linearised'],
      ),
      prominent: true,
    },
    {
      name: 'beta',
      help: 'The strength of the penalty. It depends on the model and grows in effect with the number of experts, so try powers of ten.',
      type: 'number',
      min: 0,
    },
    count(
      'steps',
      'Of training, for each expert. 0 writes only the factors and the drift report.',
      0,
    ),
    count('batch_size', 'Examples in a step.'),
    positive('learning_rate', 'It falls along a cosine.'),
    { name: 'weight_decay', help: 'On the change.', type: 'number', min: 0 },
    ...SHARED,
  ],
  presets: {
    quick: {
      samples: 128,
      beta: 1,
      steps: 100,
      batch_size: 16,
      learning_rate: 1e-3,
      weight_decay: 0,
    },
    paper: {
      samples: 256,
      beta: 100,
      steps: 2000,
      batch_size: 128,
      learning_rate: 3e-4,
      weight_decay: 0.1,
    },
  },
  retrains: true,
  needsFolder: true,
  isLinearised: ({ regime, steps }) => regime === 'linearised' && steps > 0,
  start: () => ({ method: BASE }),
  load: async () => (await import('./training')).teach,
});

export const takRetrofit = defineLearned<RetrofitParameters>({
  id: 'tak_retrofit',
  title: 'TAK retrofit (ours)',
  purpose:
    "Our own extension of TAK, for finished experts: bends each change away from the other tasks' inputs in closed form, and adds them.",
  citation: `Not in any paper. Its factors and penalty are those of ${CITATION}`,
  needs: { data: true },
  parameters: [
    positive(
      'beta',
      'How far changes are bent. Unset, the powers of ten from 0.01 to 10 are tried on the data.',
    ),
    ...SHARED,
  ],
  presets: { quick: { samples: 128 }, paper: { samples: 256 } },
  start: () => ({ method: 'linear' }),
  load: async () => (await import('./retrofit')).teach,
});
