// Retain while Acquiring: adversarial distillation without data, with a memory and a look-ahead step.
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';
import { dataFreeParameters, weight, type DataFreeParameters } from '../dataFree/parameters';
import { STUDENT } from '../parameters';

const MODES = ['exact', 'first-order', 'replay', 'no-memory'] as const;
export type Mode = (typeof MODES)[number];

export interface RetainAcquireParameters extends DataFreeParameters {
  mode: Mode;
  epochs: number;
  iterations: number;
  trial_rate: number;
  memory_batches: number;
  memory_batch_size: number;
  memory_every: number;
  adversarial_weight?: number;
}

export const retainAcquire = defineRework<RetainAcquireParameters>({
  id: 'retain_acquire',
  kind: 'distill',
  title: 'Retain while Acquiring',
  purpose:
    'Distills an image classifier without data. The student rehearses old made images, and is also scored on them after a trial step on the new ones.',
  citation:
    'Patel, Mopuri and Qiu, "Learning to Retain while Acquiring: Combating Distribution-Shift in Adversarial Data-Free Knowledge Distillation", CVPR 2023',
  needs: {},
  parameters: [
    ...STUDENT,
    {
      ...choice(
        'mode',
        'Exact is the method, with five passes through the student in a step. First-order leaves out the curvature (three), replay the trial step (two), and no-memory the old images (one).',
        [...MODES],
      ),
      prominent: true,
    },
    { ...count('epochs', 'Epochs of training.'), prominent: true },
    count('iterations', 'Turns of the generator and the student in an epoch.'),
    ...dataFreeParameters('iteration'),
    positive('trial_rate', 'The length of the trial step, as a multiple of the gradient (alpha).'),
    count('memory_batches', 'Batches that the memory holds. The oldest gives way.'),
    count('memory_batch_size', 'Images in each of them. At most batch_size.'),
    count('memory_every', 'Epochs from one remembered batch to the next.'),
    weight(
      'adversarial_weight',
      "Of the disagreement in the generator's loss. The paper's preset takes 1 over the number of classes.",
    ),
  ],
  presets: {
    quick: {
      epochs: 120,
      iterations: 10,
      generator_steps: 1,
      student_steps: 3,
      batch_size: 32,
      optimiser: 'adam',
      learning_rate: 0.005,
      settle_norms: true,
      generator: 'small',
      generator_width: 16,
      latent_size: 64,
      generator_rate: 0.015,
      statistics_weight: 5,
      adversarial_weight: 30,
      trial_rate: 0.1,
      memory_batches: 40,
      memory_batch_size: 16,
      memory_every: 1,
    },
    paper: {
      epochs: 200,
      iterations: 72,
      generator_steps: 1,
      student_steps: 10,
      batch_size: 512,
      optimiser: 'sgd',
      learning_rate: 0.1,
      settle_norms: false,
      generator: 'paper',
      generator_width: 128,
      latent_size: 1000,
      generator_rate: 0.02,
      statistics_weight: 0,
      trial_rate: 0.9,
      memory_batches: 10,
      memory_batch_size: 64,
      memory_every: 5,
    },
  },
  load: async () => (await import('./learn')).plan,
});
