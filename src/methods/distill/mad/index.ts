// MAD: adversarial distillation without data, with a moving average of the generator.
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';
import { dataFreeParameters, weight, type DataFreeParameters } from '../dataFree/parameters';
import { STUDENT } from '../parameters';

export interface MadParameters extends DataFreeParameters {
  variant: 'mad' | 'abm' | 'noise';
  stages: number;
  temperature: number;
  momentum: number;
  new_weight: number;
  average_weight: number;
  adversarial_weight: number;
  conditional?: boolean;
  class_weight: number;
  norm_weight: number;
  pretraining_steps?: number;
}

export const mad = defineRework<MadParameters>({
  id: 'mad',
  kind: 'distill',
  title: 'MAD',
  purpose:
    'Distills an image classifier without data. A generator seeks images on which student and teacher disagree, and its moving average keeps the student from forgetting.',
  citation:
    'Do et al., "Momentum Adversarial Distillation: Handling Large Distribution Shifts in Data-Free Knowledge Distillation", NeurIPS 2022',
  needs: {},
  parameters: [
    ...STUDENT,
    choice(
      'variant',
      'The baselines: abm has no moving average, and noise has no generator. They see half as many images unless batch_size is doubled.',
      ['mad', 'abm', 'noise'],
    ),
    { ...count('stages', 'Turns of the generator and the student.'), prominent: true },
    ...dataFreeParameters('stage'),
    positive('temperature', "Both sets of logits are divided by it in the student's loss."),
    {
      name: 'momentum',
      help: 'The share of itself that the moving average keeps at each stage (alpha). Below 1.',
      type: 'number',
      min: 0,
      max: 1,
      default: 0.95,
    },
    {
      ...positive('new_weight', "Of the generator's images in the student's loss (lambda 0)."),
      default: 1,
    },
    weight('average_weight', "Of the moving average's images in it (lambda 1).", 1),
    weight('adversarial_weight', "Of the disagreement in the generator's loss (lambda 2).", 1),
    {
      name: 'conditional',
      help: 'Ask the generator for a class with each image. By default where no BatchNorm statistics guide it.',
      type: 'boolean',
    },
    weight(
      'class_weight',
      'If conditional: of the teacher seeing the class that was asked for (lambda 3).',
      0.1,
    ),
    weight(
      'norm_weight',
      "If conditional: of the bound on the classes' embeddings (lambda 4).",
      0.1,
    ),
    count(
      'pretraining_steps',
      'Steps of the generator before it meets the student. By default 200 if conditional, and else none.',
      0,
    ),
  ],
  presets: {
    quick: {
      stages: 1100,
      generator_steps: 1,
      student_steps: 6,
      batch_size: 32,
      optimiser: 'adam',
      learning_rate: 0.007,
      settle_norms: true,
      generator: 'small',
      generator_width: 16,
      latent_size: 64,
      generator_rate: 0.02,
      statistics_weight: 5,
      temperature: 4,
    },
    paper: {
      stages: 15_000,
      generator_steps: 3,
      student_steps: 30,
      batch_size: 256,
      optimiser: 'sgd',
      learning_rate: 0.01,
      settle_norms: false,
      generator: 'paper',
      generator_width: 256,
      latent_size: 256,
      generator_rate: 0.001,
      statistics_weight: 1,
      temperature: 1,
    },
  },
  load: async () => (await import('./learn')).plan,
});
