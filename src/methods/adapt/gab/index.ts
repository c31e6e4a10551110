// GAB: learning from few labels, with artificial samples on the decision boundary.
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';

export interface GabParameters {
  mode: 'train' | 'probe';
  loss: 'gab' | 'printed' | 'vat' | 'supervised';
  labels: number;
  unlabelled?: string;
  radius?: number;
  reach?: number;
  alpha: number;
  samples: number;
  probe_samples: number;
  supervised_steps: number;
  steps: number;
  batch_size: number;
  labelled_batch_size: number;
  learning_rate: number;
  keep_zeros: boolean;
}

export const gab = defineRework<GabParameters>({
  id: 'gab',
  kind: 'adapt',
  advanced: true,
  title: 'Few labels (GAB)',
  purpose:
    'Fine-tunes a classifier on a few labels and many unlabelled inputs, by driving its decision boundary to where there is no data. It can also just probe that boundary.',
  citation:
    'Dongha Kim, "Deep learning methodologies for semi-supervised and unsupervised cases", PhD thesis, 2019, chapter 2',
  needs: { data: true },
  parameters: [
    {
      ...choice(
        'mode',
        'Train, or only make the samples near the boundary, which changes no weights and needs no labels.',
        ['train', 'probe'],
      ),
      prominent: true,
    },
    choice(
      'loss',
      "GAB with a term that keeps real inputs' logits high; GAB as the thesis prints it, without; or a baseline: virtual adversarial training, or the labels alone.",
      ['gab', 'printed', 'vat', 'supervised'],
    ),
    {
      ...count(
        'labels',
        "How many of the examples' labels are used, balanced over the classes.",
        2,
      ),
      default: 100,
      prominent: true,
    },
    {
      name: 'unlabelled',
      help: 'Inputs without labels, which should not be those of the test. By default the examples themselves.',
      type: 'text',
      path: 'data',
    },
    positive(
      'radius',
      "The thesis's c: the length of the nudge under which answers should not change, in the model's input units. By default 0.15 of the median distance between inputs. Lower it if the result is worse than with loss=supervised.",
    ),
    positive(
      'reach',
      "The thesis's C: how far an artificial sample lies from its input. By default 1.4 times the radius.",
    ),
    {
      ...positive('alpha', 'An artificial sample is dropped if its confidence is above 1 − alpha.'),
      max: 0.5,
      default: 0.01,
    },
    count('samples', 'The most unlabelled inputs to learn from.', 2),
    { ...count('probe_samples', 'Inputs that the probe is run on.'), default: 256 },
    count('supervised_steps', 'Steps on the labels alone, which come first.', 0),
    { ...count('steps', 'Steps on the whole loss.', 4), prominent: true },
    count('batch_size', 'Unlabelled inputs in a step.'),
    count('labelled_batch_size', 'Labelled examples in a step.'),
    positive('learning_rate', "Adam's, at its peak."),
    {
      name: 'keep_zeros',
      help: 'Hold the zeros of a pruned model at zero.',
      type: 'boolean',
      default: true,
    },
  ],
  presets: {
    quick: {
      samples: 10_000,
      supervised_steps: 100,
      steps: 300,
      batch_size: 32,
      labelled_batch_size: 32,
      learning_rate: 0.001,
    },
    paper: {
      samples: 60_000,
      supervised_steps: 200,
      steps: 20_000,
      batch_size: 64,
      labelled_batch_size: 32,
      learning_rate: 0.001,
    },
  },
  load: async () => (await import('./plan')).plan,
});
