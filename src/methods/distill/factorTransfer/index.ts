// Factor transfer: distillation of features, through two small adapters.
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';
import { STUDENT, type Enrolment } from '../parameters';

export interface FactorParameters extends Enrolment {
  k?: number;
  beta?: number;
  teacher_tap?: string;
  student_tap?: string;
  adapters: 'both' | 'paraphraser' | 'translator';
  adapter_layers: number;
  reconstruction: 'squared' | 'absolute';
  samples: number;
  paraphraser_steps: number;
  translator_steps: number;
  steps: number;
  batch_size: number;
  optimiser: 'adam' | 'sgd';
  learning_rate: number;
  adapter_rate: number;
}

const TAP =
  'a value of its graph, or a module, whose block is then tapped at its end. By default the last features before pooling';

export const factorTransfer = defineRework<FactorParameters>({
  id: 'factor_transfer',
  kind: 'distill',
  title: 'Factor transfer',
  purpose:
    "Trains the student toward the labels and a learned summary of the teacher's last feature map. The two may differ in depth, width and family.",
  citation:
    'Jangho Kim, "A Study on Deep Model Compression by Refining Gradients and Explicit Regularization", PhD thesis, 2022, chapter 3',
  needs: { data: true },
  parameters: [
    ...STUDENT,
    {
      ...positive('k', "A factor's channels, as a share of the teacher's. By default 0.5."),
      max: 4,
    },
    {
      name: 'beta',
      help: "The weight of the factors' loss. By default 500 × sqrt(d / 2048) for factors of d numbers, which is our scaling.",
      type: 'number',
      min: 0,
      prominent: true,
    },
    { name: 'teacher_tap', help: `Where the teacher is read: ${TAP}.`, type: 'text' },
    {
      name: 'student_tap',
      help: `Where the student is read: ${TAP}, or in a copy the teacher's tap.`,
      type: 'text',
    },
    choice(
      'adapters',
      "Both, or only the teacher's paraphraser or the student's translator, as in the thesis's ablation.",
      ['both', 'paraphraser', 'translator'],
    ),
    { ...count('adapter_layers', 'Convolutions in each adapter.'), max: 3, default: 3 },
    choice(
      'reconstruction',
      "The paraphraser's error: squared as in the thesis, or absolute as in its author's code.",
      ['squared', 'absolute'],
    ),
    count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
    count('paraphraser_steps', "Steps in which the paraphraser learns the teacher's features."),
    count(
      'translator_steps',
      'Steps in which the translator learns alone, which is our addition.',
      0,
    ),
    { ...count('steps', 'Steps in which the student learns.', 4), prominent: true },
    count('batch_size', 'Examples in a step.'),
    choice(
      'optimiser',
      'Adam on a cosine schedule, or SGD with momentum, weight decay and two drops of the rate.',
      ['adam', 'sgd'],
    ),
    positive('learning_rate', 'At its peak. With Adam, transformers need about 0.00005.'),
    positive('adapter_rate', 'The same, while an adapter learns alone.'),
  ],
  presets: {
    quick: {
      samples: 20_000,
      paraphraser_steps: 300,
      translator_steps: 100,
      steps: 1000,
      batch_size: 64,
      learning_rate: 0.002,
      adapter_rate: 0.001,
    },
    paper: {
      beta: 500,
      reconstruction: 'absolute',
      samples: 62_500,
      paraphraser_steps: 2000,
      translator_steps: 0,
      steps: 64_000,
      batch_size: 128,
      optimiser: 'sgd',
      learning_rate: 0.1,
      adapter_rate: 0.1,
    },
  },
  load: async () => (await import('./plan')).plan,
});
