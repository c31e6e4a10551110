// The Gradient Transformer: a small model's fine-tune, translated into one of a large model.
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';
import { SETTINGS, type Settings } from './settings';

export interface GradTransformerParameters extends Settings {
  small?: string;
  public_data?: string;
  translator?: string;
  fine_tunes?: string;
  use: 'transformer' | 'ridge' | 'mean';
  users: number;
  compare: boolean;
  subsets: number;
  snapshots: number;
  validation: number;
  epochs: number;
  patience: number;
  translator_batch: number;
  translator_rate: number;
}

export const gradTransformer = defineRework<GradTransformerParameters>({
  id: 'grad_transformer',
  kind: 'adapt',
  advanced: true,
  title: 'Gradient Transformer',
  purpose:
    "Learns from fine-tunes on public data to translate a small model's update into one of this larger model, and translates yours.",
  citation:
    'Nguyen, Tran, Phan and Khalil, "Gradient Transformer: Learning to Generate Updates for LLMs", 2026',
  needs: { labels: true },
  parameters: [
    {
      name: 'small',
      help: 'The small model, before any fine-tuning.',
      type: 'text',
      path: 'model',
      prominent: true,
    },
    {
      name: 'public_data',
      help: 'Labelled data to train the translator on: a folder with a data set for each task, or one data set.',
      type: 'text',
      path: 'data',
      prominent: true,
    },
    {
      name: 'translator',
      help: "In place of public_data: an earlier run's output, or its translator file. It brings its own settings.",
      type: 'text',
      path: 'file',
      prominent: true,
    },
    {
      name: 'fine_tunes',
      help: "A fine-tune of the small model, or a folder of several to pool: an earlier run's update file, a PEFT adapter, or with update=difference a checkpoint. By default one is made from the data.",
      type: 'text',
      path: 'model',
      prominent: true,
    },
    choice('use', 'Whose update is written. All three are scored.', [
      'transformer',
      'ridge',
      'mean',
    ]),
    {
      ...count('users', 'Share the data among this many fine-tunes, and pool them.'),
      default: 1,
    },
    {
      name: 'compare',
      help: "Also fine-tune the large model on the data, with its labels and with the small one's, as baselines.",
      type: 'boolean',
      default: true,
    },
    count('subsets', 'Of the public data. Both models are fine-tuned on each.', 3),
    count('snapshots', 'Pairs of updates that are kept from the last steps of each fine-tune.'),
    ...SETTINGS,
    {
      ...positive('validation', 'The share of the subsets that picks the best epoch.'),
      max: 0.5,
    },
    count('epochs', "Of the transformer's training, at most."),
    {
      ...count('patience', 'It stops after this many epochs without a better one.'),
      default: 50,
    },
    count('translator_batch', "Pairs in a step of the transformer's training."),
    positive('translator_rate', "Adam's, for the transformer."),
  ],
  presets: {
    quick: {
      subsets: 40,
      snapshots: 1,
      subset_size: 256,
      lora_alpha: 8,
      steps: 150,
      batch_size: 32,
      learning_rate: 0.005,
      clip: 1,
      weight_decay: 0,
      validation: 0.2,
      epochs: 200,
      translator_batch: 16,
      translator_rate: 0.001,
    },
    paper: {
      subsets: 300,
      snapshots: 200,
      subset_size: 1024,
      lora_alpha: 32,
      steps: 20_000,
      batch_size: 16,
      learning_rate: 0.00001,
      clip: 0.1,
      weight_decay: 0.01,
      validation: 0.05,
      epochs: 30,
      translator_batch: 32,
      translator_rate: 0.00008,
    },
  },
  usesData: ({ fine_tunes: given }) => given === undefined,
  load: async () => (await import('./learn')).plan,
});
