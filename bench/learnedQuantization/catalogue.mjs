// The tables of the part of docs/results.md on quantization that learns.

/** A row with `timed` is a method's quick preset as it comes. `target` is the most points that it may lose. */
const row = (method, settings = {}, more = {}) => ({ method, settings, hasData: true, ...more });
const blind = (method, settings, more) => row(method, settings, { ...more, hasData: false });

const EDGES = { edge_bits: 8 };
const ROUNDED = { ...EDGES, symmetric: false, clip: 'mse' };
const PER_TENSOR = { granularity: 'tensor', clip: 'mse' };
const HEAD = { flags: ['--keep', 'classifier'] };
const TIMED = { timed: true };
const QDROP = { learn_steps: false };
const FROZEN_ONLY = { gamma: 1, granularity: 'tensor' };

const W4A4 = { bits: 4, activation_bits: 4 };
const W2A4 = { bits: 2, activation_bits: 4 };

/** Each table's `widths` hold for all its rows. The first row is what the others are compared with. */
export const COMPARISONS = {
  genie: {
    title: 'GENIE and SADAG',
    about:
      "`rtn` calibrates its activations on real images. `learn_steps=false` is QDrop, and with `generator=false` its images are ZeroQ's: those are the paper's baselines. GENIE with `image_steps=500` takes as many passes as SADAG. ResNet-18's quick preset would take over an hour, so its rows are shorter; the longer one was added after the first had missed the target.",
    tables: [
      {
        task: 'resnet',
        widths: W4A4,
        rows: [row('rtn', ROUNDED), blind('genie', {}, { ...TIMED, target: 1.5 })],
      },
      {
        task: 'resnet',
        widths: W2A4,
        rows: [
          row('rtn', ROUNDED),
          blind('genie', { ...QDROP, generator: false }),
          blind('genie', QDROP),
          blind('genie', {}, { winsBack: 0.5 }),
          row('genie'),
        ],
      },
      {
        task: 'resnet',
        widths: { bits: 2, activation_bits: 2 },
        rows: [
          row('rtn', ROUNDED),
          blind('genie', { image_steps: 500 }),
          blind('sadag', {}, TIMED),
          row('genie', { samples: 32 }),
          row('sadag', { samples: 32 }),
        ],
      },
      {
        task: 'mobilenet',
        widths: W4A4,
        rows: [row('rtn', ROUNDED), blind('genie'), row('genie')],
      },
      {
        task: 'resnet18',
        widths: { bits: 4 },
        rows: [
          row('rtn', ROUNDED),
          row('genie', { steps: 200, batch_size: 8, rounding_rate: 0.1 }),
          row(
            'genie',
            { samples: 500, steps: 700, batch_size: 8, rounding_rate: 0.03 },
            { target: 2 },
          ),
        ],
      },
    ],
  },
  ddpq: {
    title: 'DDPQ',
    about:
      "`soft_share=0` gives every image a single class, as the paper's baseline does. The cost is in bit operations on the test images, as a share of the fixed-width model's.",
    tables: [
      {
        task: 'resnet',
        widths: { bits: 3, activation_bits: 3 },
        rows: [
          row('rtn', ROUNDED),
          blind('ddpq', { dynamic: false, soft_share: 0 }),
          blind('ddpq', { dynamic: false }),
          blind('ddpq', {}, TIMED),
        ],
      },
    ],
  },
  transformers: {
    title: 'MREM and TWS',
    about:
      "All rows have one scale for each matrix, 8-bit embeddings and a float classifier. `rtn` rounds only the layers' inputs, and MREM also those of the attention's products. `unit=layer` is REM, the source's baseline, with as many steps for each layer. For TWS that baseline is `mean_bits=1`: binary weights, trained directly. The second start of MREM's step was added after its DistilBERT row had lost to `rtn` without it.",
    tables: [
      {
        task: 'distilbert',
        widths: { bits: 4, activation_bits: 8 },
        rows: [row('rtn', PER_TENSOR, HEAD), row('mrem', {}, { target: 1 })],
      },
      {
        task: 'minilm',
        widths: { bits: 2, activation_bits: 8 },
        rows: [
          row('rtn', PER_TENSOR, HEAD),
          row('mrem', { unit: 'layer' }),
          row('mrem', {}, TIMED),
          row('mrem', { form: 'parallel' }),
        ],
      },
      {
        task: 'minilm',
        widths: { bits: 2 },
        rows: [
          row('rtn', PER_TENSOR, HEAD),
          row('tws', { mean_bits: 1 }),
          row('tws', { mean_bits: 1.5 }),
          row('tws', { split: false }),
          row('tws', {}, TIMED),
        ],
      },
    ],
  },
  psgd: {
    title: 'PSGD',
    about:
      "`strength=0` is the source's baseline: the same fine-tuning by plain SGD, and then the same rounding or pruning.",
    tables: [
      {
        task: 'resnet',
        widths: { bits: 3 },
        rows: [
          row('rtn', { ...EDGES, granularity: 'tensor' }),
          row('psgd', { strength: 0 }),
          row('psgd', {}, TIMED),
        ],
      },
      {
        task: 'resnet',
        widths: { bits: 8, target: 'zero', sparsity: 0.8 },
        rows: [row('psgd', { strength: 0 }), row('psgd')],
      },
    ],
  },
  detection: {
    title: 'FQN and InlierQ',
    about:
      "`gamma=1` with one range for each layer leaves of FQN only the frozen BatchNorm. That is the nearest to its paper's baseline that a folded graph allows. FQN rounds the sums and the outputs too, which `rtn` does not. In InlierQ's tables every row keeps the head in float. `fit=all` is InlierQ's ablation without the inlier mask.",
    tables: [
      {
        task: 'mobilenet',
        widths: W4A4,
        rows: [
          row('rtn', { symmetric: false }),
          row('fqn_calibration'),
          row('fqn', FROZEN_ONLY),
          row('fqn'),
        ],
      },
      {
        task: 'detector',
        widths: W4A4,
        rows: [
          row('rtn', { symmetric: false }),
          row('fqn_calibration'),
          row('fqn', FROZEN_ONLY),
          row('fqn', {}, TIMED),
        ],
      },
      ...[
        ['detector', ['heatmap', 'size', 'offset'], TIMED],
        ['detr', ['*class_labels*', '*bbox*']],
      ].map(([task, head, timed]) => {
        const flags = head.flatMap((name) => ['--keep', name]);
        const plain = (calibration) =>
          row('rtn', { ...EDGES, calibration, samples: timed ? 32 : 16 }, { flags });
        return {
          task,
          widths: { bits: 8, activation_bits: timed ? 3 : 4 },
          rows: timed
            ? [
                plain('minmax'),
                plain('mse'),
                row('inlierq', { fit: 'all' }),
                row('inlierq', {}, timed),
              ]
            : [
                plain('mse'),
                row('inlierq', { samples: 16, fit: 'all' }),
                row('inlierq', { samples: 16 }),
              ],
        };
      }),
    ],
  },
};

/** A step of `psgd` at strength 0 is a plain one. `steps` are those of a short run and a long one. */
export const STEPS = [
  {
    title: 'The small ResNet, batches of 64',
    task: 'resnet',
    method: 'psgd',
    size: 64,
    steps: [40, 440],
  },
  {
    title: 'The small MobileNetV2, batches of 64',
    task: 'mobilenet',
    method: 'psgd',
    size: 64,
    steps: [20, 220],
  },
  {
    title: 'The small ResNet at W4A4, batches of 32',
    task: 'resnet',
    method: 'fqn',
    size: 32,
    steps: [40, 440],
  },
  { title: 'MiniLM, batches of 8', task: 'minilm', method: 'psgd', size: 8, steps: [8, 108] },
];
