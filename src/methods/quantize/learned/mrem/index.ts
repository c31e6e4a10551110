// MREM: a Transformer is cut into a few modules, and each is trained to give the float one's hidden states.
import { choice, count, positive } from '../../../learning';
import { lastLayerOf } from '../../../model/layers';
import { defineLearned } from '../define';

export interface MremParameters {
  samples: number;
  modules: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
  step_rate: number;
  form: 'sequential' | 'parallel';
  forcing: number;
  queue: number;
  unit: 'module' | 'layer';
}

export const mrem = defineLearned<MremParameters>({
  id: 'mrem',
  title: 'Module-wise reconstruction (MREM)',
  purpose:
    "For Transformers at 4 or 2 bits: trains a few layers at a time to give the float model's hidden states, on unlabelled examples.",
  citation:
    'Bai, "Network Compression and Architecture Search in Deep Learning", PhD thesis, 2021, chapter 4',
  needs: { data: true },
  defaults: { bits: 4 },
  fixed: { granularity: 'tensor', symmetric: true },
  spares: lastLayerOf,
  parameters: [
    count('samples', 'Examples to learn from.'),
    count(
      'modules',
      'The parts that the model is cut into. Fewer are a little better, and need more memory.',
    ),
    count('steps', 'Steps for each module.'),
    { ...count('batch_size', 'Examples in a step.'), default: 8 },
    { ...positive('learning_rate', 'It falls to 0 over the steps.'), default: 1e-4 },
    {
      ...positive('step_rate', "That of the logarithms of the activations' steps."),
      default: 2e-3,
    },
    choice(
      'form',
      'Train one module after the other, or all in turns with queues between them. Turns are no faster.',
      ['sequential', 'parallel'],
    ),
    {
      name: 'forcing',
      help: 'In the parallel form: the share of the steps over which a module is weaned off the float input.',
      type: 'number',
      min: 0,
      max: 1,
      default: 0.4,
    },
    { ...count('queue', 'In the parallel form: the batches that a queue holds.'), default: 8 },
    choice('unit', "What is fitted at once. A single layer is REM, the source's baseline.", [
      'module',
      'layer',
    ]),
  ],
  presets: {
    quick: { samples: 512, modules: 2, steps: 250 },
    paper: { samples: 4096, modules: 4, steps: 2000 },
  },
  load: async () => (await import('./learn')).teach,
});
