// The parameters of every distillation that makes its own images.
import type { ParameterSpec } from '../../../protocol/methods';
import { choice, count, IMAGE_SIZE, positive } from '../../learning';
import type { Enrolment } from '../parameters';

export interface DataFreeParameters extends Enrolment {
  generator_steps: number;
  student_steps: number;
  batch_size: number;
  optimiser: 'adam' | 'sgd';
  learning_rate: number;
  student_norms: 'auto' | 'batch' | 'frozen';
  settle_norms: boolean;
  generator: 'small' | 'paper';
  generator_width: number;
  latent_size: number;
  generator_rate: number;
  statistics_weight: number;
  image_size?: number;
}

/** Of a term in a loss. */
export function weight(name: string, help: string, usual?: number): ParameterSpec {
  return { name, help, type: 'number', min: 0, default: usual };
}

/** `round` is the method's word for some steps of the generator and then some of the student. */
export function dataFreeParameters(round: string): ParameterSpec[] {
  return [
    count('generator_steps', `Steps of the generator in each ${round}.`),
    count('student_steps', `Steps of the student in each ${round}.`),
    count('batch_size', 'Images that a generator makes at once.', 2),
    choice('optimiser', "The student's: Adam, or SGD with momentum.", ['adam', 'sgd']),
    positive('learning_rate', "The student's, at its peak. Transformers need far less."),
    choice(
      'student_norms',
      "Whether the student's BatchNorms learn on each batch's statistics, or keep the stored ones. Auto keeps those of a trained student that you name.",
      ['auto', 'batch', 'frozen'],
    ),
    {
      name: 'settle_norms',
      help: 'BatchNorms that learn on batches pass over to their stored statistics in the middle third of the steps.',
      type: 'boolean',
    },
    choice('generator', "GENIE's small one, or the paper's.", ['small', 'paper']),
    count('generator_width', "Channels of the generator's first map.", 8),
    count('latent_size', 'Random numbers that an image is made from.'),
    positive('generator_rate', "Adam's, for the generator."),
    weight(
      'statistics_weight',
      "How hard the images are pulled toward the statistics of the teacher's BatchNorms, if it has any.",
    ),
    IMAGE_SIZE,
  ];
}
