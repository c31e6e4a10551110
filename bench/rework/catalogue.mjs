// The rows of the benchmark of pruning, distilling and adapting. In each table, the baselines come first.

const row = (kind, method, settings = {}, more = {}) => ({ kind, method, settings, ...more });
const prune = (...given) => row('prune', ...given);
const distill = (...given) => row('distill', ...given);
const gab = (loss) => row('adapt', 'gab', { loss }, { timed: loss === 'gab' });

/** Its first seed runs alone on all cores, for its time and memory. */
const TIMED = { timed: true };
/** Its result is timed against the original. */
const RACED = { raced: true };
/** It draws nothing, so one seed will do. */
const FIXED = { seeds: 1, hasData: false };
const BLIND = { hasData: false };
const RECOVERED = { recovery_steps: 1000 };

export const COMPARISONS = {
  zeros: {
    title: 'Scattered zeros',
    text: 'The last layer stays whole. `cross_distill` sees 200 images and no labels, and `variant=refit` is its baseline. `update=dpf` is that of DCIL, at the rate that was tuned for DCIL.',
    tables: [
      {
        task: 'resnet',
        title: '90% zeros',
        settings: { sparsity: 0.9 },
        rows: [
          prune('magnitude', {}, FIXED),
          prune('cross_distill', { variant: 'refit' }),
          prune('cross_distill', { variant: 'cd' }),
          prune('cross_distill', { variant: 'scd' }),
          prune('cross_distill', {}, TIMED),
          prune('magnitude', RECOVERED, TIMED),
          prune('dcil', { update: 'dpf' }),
          prune('dcil', {}, TIMED),
        ],
      },
      {
        task: 'resnet',
        title: 'the pattern 2:4',
        settings: { pattern: '2:4' },
        rows: [prune('magnitude', {}, FIXED), prune('magnitude', { recovery_steps: 300 })],
      },
      {
        task: 'resnet',
        title: '90% zeros and 3 bits',
        settings: { sparsity: 0.9, bits: 3 },
        rows: [prune('kqp', { strength: 0, learning_rate: 0.04 }), prune('kqp', {}, TIMED)],
      },
      {
        task: 'distilbert',
        title: 'half of the weights',
        settings: {},
        rows: [prune('magnitude', {}, FIXED), prune('magnitude', { pattern: '2:4' }, FIXED)],
      },
    ],
  },
  channels: {
    title: 'Removing channels',
    text: 'Speed is that of the first seed, against the original, on one thread, where so short runs are steadier. Recovery changes no shape, and so no speed. It is on 64 images for the small ResNet and on one for ResNet-18.',
    tables: [
      {
        task: 'resnet',
        title: 'half the multiply-adds',
        settings: { compute: 0.5 },
        rows: [
          prune('magnitude', { pattern: 'channels' }, { ...FIXED, ...RACED }),
          prune('cross_distill', { pattern: 'channels' }),
          prune('magnitude', { pattern: 'channels', ...RECOVERED }, TIMED),
          prune('dcil', { pattern: 'channels' }),
          prune('aps', {}, { ...TIMED, ...RACED }),
        ],
      },
      {
        task: 'resnet18',
        title: 'half the multiply-adds',
        settings: { pattern: 'channels', compute: 0.5 },
        rows: [prune('magnitude', {}, { ...FIXED, ...RACED })],
      },
      {
        task: 'resnet18',
        title: 'the same from 200 images, scored on 500 others',
        settings: { pattern: 'channels', compute: 0.5 },
        rows: [prune('cross_distill', { variant: 'refit' }, { seeds: 1 })],
      },
    ],
  },
  distillation: {
    title: 'Distillation',
    text: "The student is a copy of half the width, which starts from the teacher's largest channels. `alpha=0` is plain fine-tuning.",
    tables: [
      {
        task: 'resnet',
        title: 'with 20,000 labelled images',
        settings: {},
        rows: [
          distill('kd', { alpha: 0 }),
          distill('kd', {}, TIMED),
          distill('factor_transfer', {}, TIMED),
        ],
      },
      {
        task: 'resnet',
        title: 'with 1,250',
        settings: { samples: 1250, steps: 400 },
        rows: [distill('kd', { alpha: 0 }), distill('kd'), distill('factor_transfer')],
      },
    ],
  },
  free: {
    title: 'Distillation without data',
    text: "The student is the same. `variant=abm` and the other modes are the papers' baselines; ABM has twice the batch, so that it sees as many images as MAD. The quick presets were tuned on 4,000 training images.",
    tables: [
      {
        task: 'resnet',
        title: 'with no data',
        settings: {},
        rows: [
          distill('mad', { variant: 'abm', batch_size: 64 }, { ...BLIND, seeds: 1 }),
          distill('mad', {}, { ...BLIND, ...TIMED }),
          distill('retain_acquire', { mode: 'no-memory' }, BLIND),
          distill('retain_acquire', { mode: 'replay' }, BLIND),
          distill('retain_acquire', {}, { ...BLIND, ...TIMED }),
        ],
      },
    ],
  },
  gab: {
    title: 'GAB',
    text: 'The first model has half forgotten upright digits, and the second never learned turned ones.',
    tables: [
      {
        task: 'forgetful',
        title: '20 labels',
        settings: { labels: 20 },
        rows: ['supervised', 'vat', 'gab'].map(gab),
      },
      {
        task: 'ignorant',
        title: '50 labels',
        settings: { labels: 50 },
        rows: ['supervised', 'gab'].map((loss) => ({ ...gab(loss), timed: false })),
      },
    ],
  },
};

export const LOSSES = [
  'Cross distillation (`cd`, `scd`) loses to plain refitting, which is why the default tries all three. It spares the first layer, and so ends with fewer zeros.',
  "KQP's scaled gradients do a little worse than DCIL followed by rounding, which is `strength=0`.",
  'On channels, DCIL and APS are within half a point of magnitude pruning with recovery, at fewer multiply-adds. With no training at all, removing channels ruins both models, and refitting on 200 images does not bring ResNet-18 back.',
  'With plenty of labels, neither distillation beats plain fine-tuning. With few, both do, and factor transfer gains less than the logits.',
  "MAD's moving average gains nothing over ABM. Retain while Acquiring does worse with its memory than without, and worse again with its trial step.",
  'GAB is erratic from a model that knows nothing of the task, and on average below plain fine-tuning there.',
  'The Gradient Transformer is level with the ridge translator, and both fail on a task that they were not trained on.',
  'VAEM gains about as much as training on as a VAE, and far less than IWAE.',
];
