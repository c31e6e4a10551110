// Plain distillation of logits.
import { count, positive, USUAL_RATE } from '../../learning';
import { defineRework } from '../../rework';
import { STUDENT, type Enrolment } from '../parameters';

export interface KdParameters extends Enrolment {
  temperature: number;
  alpha: number;
  samples: number;
  steps: number;
  batch_size: number;
  learning_rate?: number;
}

export const kd = defineRework<KdParameters>({
  id: 'kd',
  kind: 'distill',
  title: 'Distill the logits',
  purpose:
    "Trains the student toward the teacher's softened probabilities, and toward the labels if there are any.",
  citation: 'Hinton, Vinyals and Dean, "Distilling the Knowledge in a Neural Network", 2015',
  needs: { data: true },
  parameters: [
    ...STUDENT,
    { ...positive('temperature', 'Both sets of logits are divided by it.'), default: 4 },
    {
      name: 'alpha',
      help: "The teacher's share of the loss; the labels have the rest. 0 is plain fine-tuning. Without labels it is 1.",
      type: 'number',
      min: 0,
      max: 1,
      default: 0.5,
    },
    count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
    { ...count('steps', 'Steps of training.', 4), prominent: true },
    count('batch_size', 'Examples in a step.'),
    positive('learning_rate', `Adam's, at its peak. ${USUAL_RATE}`),
  ],
  presets: {
    quick: { samples: 20_000, steps: 1000, batch_size: 64 },
    paper: { samples: 60_000, steps: 20_000, batch_size: 128 },
  },
  load: async () => (await import('./learn')).plan,
});
