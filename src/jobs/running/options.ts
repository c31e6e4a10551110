// The parameters of everything that runs a model on data.
import type { DataOptions } from '../../data/types';
import type { VaeOptions } from '../../evaluate/vae/anatomy';
import type { Task } from '../../graph/types';
import type { ParameterSpec } from '../../protocol/methods';

export interface RunOptions extends DataOptions, VaeOptions {
  graph?: string;
  task?: Task;
  samples?: number;
  vae_binarize?: number;
  scored_on?: 'validation' | 'test';
}

export const TASKS: Task[] = [
  'classification',
  'token_classification',
  'language_model',
  'features',
  'detection',
  'vae',
];

export const DATA_OPTIONS: ParameterSpec[] = [
  {
    name: 'text_column',
    help: "The data's column of text, if it is not guessed right.",
    type: 'text',
  },
  {
    name: 'text_pair_column',
    help: 'Its column of second texts, for tasks on pairs.',
    type: 'text',
  },
  { name: 'label_column', help: 'Its column of labels.', type: 'text' },
  {
    name: 'max_length',
    help: 'The most tokens in an example, or in a window of running text.',
    type: 'integer',
    min: 2,
  },
  {
    name: 'graph',
    help: 'An ONNX export to run the weights with, for a family that is not built in.',
    type: 'text',
  },
  {
    name: 'task',
    help: "What an ONNX model's first output is, if it is not guessed right.",
    type: 'text',
    choices: TASKS,
  },
];

export const VAE_OPTIONS: (ParameterSpec & { name: keyof RunOptions })[] = [
  {
    name: 'vae_draws',
    help: "For a VAE: the draws of z that estimate an example's log-likelihood. By default 200.",
    type: 'integer',
    min: 1,
    max: 100_000,
  },
  {
    name: 'vae_binarize',
    help: 'For a VAE: values above this become 1, and the others 0. By default they stay as they are.',
    type: 'number',
  },
  {
    name: 'vae_sigma',
    help: 'For a VAE whose decoder gives the means of a Gaussian: its deviation. By default the likelihood is Bernoulli.',
    type: 'number',
    above: 0,
  },
  ...(
    [
      ['vae_mu', "the encoder's mean"],
      ['vae_logvar', "the encoder's log-variance"],
      ['vae_z', 'what the decoder reads'],
      ['vae_logits', "the decoder's output"],
    ] as const
  ).map(([name, what]) => ({
    name,
    help: `For a VAE: the graph's name for ${what}, if it is not found from the random node.`,
    type: 'text' as const,
  })),
];

const SAMPLES: ParameterSpec = {
  name: 'samples',
  help: 'Use at most this many examples, evenly spread.',
  type: 'integer',
  min: 1,
};

export const EVALUATION_OPTIONS: ParameterSpec[] = [SAMPLES, ...DATA_OPTIONS, ...VAE_OPTIONS];

export const ROUTE_OPTIONS: ParameterSpec[] = [
  {
    name: 'together',
    help: 'The examples are known to share a task, so route them once, by their mean residuals.',
    type: 'boolean',
    default: false,
  },
  SAMPLES,
  ...DATA_OPTIONS.filter(({ name }) => !['graph', 'task', 'label_column'].includes(name)),
];

export const FISHER_SAMPLES: ParameterSpec = {
  name: 'samples',
  help: 'Examples per expert for Fisher values.',
  type: 'integer',
  min: 1,
  default: 256,
};

export const TUNING_SAMPLES: ParameterSpec = {
  name: 'tune_samples',
  help: 'Examples per expert that each candidate is scored on.',
  type: 'integer',
  min: 1,
  default: 256,
};

export const TEST_SAMPLES: ParameterSpec = {
  name: 'test_samples',
  help: 'The most examples to measure accuracy on; 0 measures none.',
  type: 'integer',
  min: 0,
  default: 1000,
};

export const SCORED_ON: ParameterSpec = {
  name: 'scored_on',
  help: 'Splits the data as the method auto does. Half is learned from. The rest is for validation, or without test data half of the rest, and the other half for the test.',
  type: 'text',
  choices: ['validation', 'test'],
};
