// The comparisons of the quantization part of docs/results.md. A row's `make` says how its model is
// written, and its `baseline` is the row that it is paired with, besides the float model.

export const FLOAT = { title: 'Float', make: {} };

const ours = (title, method, settings, { baseline, target, ...make } = {}) => ({
  title,
  baseline,
  target,
  make: { method, settings, ...make },
});
const calibrated = (title, method, settings, more) =>
  ours(title, method, settings, { calibrated: true, ...more });
const peer = (title, name, options) => ({
  title: `onnxruntime's ${title}`,
  make: { peer: name, options },
});
const keep = (...patterns) => patterns.flatMap((pattern) => ['--keep', pattern]);

const W8 = { format: 'qdq', bits: 8, granularity: 'channel', symmetric: true };
const W8A8 = { ...W8, activation_bits: 8, calibration: 'minmax' };

function eightBitsOnDistilbert() {
  const layers = ['MatMul', 'Gemm', 'Gather'];
  const dynamic = peer('`quantize_dynamic`', 'dynamic', { per_channel: true });
  const fixed = peer('`quantize_static`, min-max', 'static', {
    per_channel: true,
    op_types_to_quantize: layers,
    extra_options: { MatMulConstBOnly: true, OpTypesToExcludeOutputQuantization: layers },
  });
  return [
    dynamic,
    ours('`dynamic`', 'rtn', { ...W8, format: 'dynamic' }, { baseline: dynamic, target: 0.5 }),
    ...staticRows(fixed, 0.5),
  ];
}

function staticRows(baseline, target) {
  return [
    baseline,
    calibrated('`qdq`, min-max', 'rtn', W8A8, { baseline, target }),
    calibrated(
      '`qdq`, MSE (the default)',
      'rtn',
      { ...W8A8, calibration: 'mse' },
      { baseline, target },
    ),
  ];
}

function eightBitsOnResnet() {
  return staticRows(peer('`quantize_static`, min-max', 'static', { per_channel: true }), 1);
}

function fourBits(kept, { inIntegers = false, withTables = false } = {}) {
  const theirs = peer('`MatMulNBitsQuantizer`', 'nbits', {
    bits: 4,
    block_size: 128,
    is_symmetric: false,
    ...(inIntegers && { accuracy_level: 4 }),
  });
  const settings = {
    format: 'matmul_nbits',
    bits: 4,
    granularity: 'group',
    group_size: 128,
    symmetric: false,
    ...(inIntegers && { activation_bits: 8 }),
  };
  const flags = keep(...kept);
  const rtn = ours('`rtn`', 'rtn', settings, { flags, baseline: theirs });
  const everything = ours('`rtn`, nothing kept: 8-bit embeddings', 'rtn', settings, {
    baseline: rtn,
  });
  return [
    theirs,
    rtn,
    ours('`rtn`, `clip=mse`', 'rtn', { ...settings, clip: 'mse' }, { flags, baseline: rtn }),
    calibrated('`gptq`', 'gptq', settings, { flags, baseline: rtn }),
    ...(withTables ? [everything] : []),
  ];
}

function channelRanges(bits) {
  const settings = { format: 'qdq', bits, symmetric: false };
  const perLayer = { ...settings, granularity: 'tensor' };
  const baseline = ours(`${bits} bits, per layer`, 'rtn', perLayer);
  const clipped = ours(
    `${bits} bits, per layer, \`clip=mse\``,
    'rtn',
    { ...perLayer, clip: 'mse' },
    { baseline },
  );
  return [
    baseline,
    clipped,
    ours(`${bits} bits, \`wes\` (which clips by MSE)`, 'wes', settings, { baseline: clipped }),
    ours(`${bits} bits, per channel`, 'rtn', { ...settings, granularity: 'channel' }, { baseline }),
  ];
}

function channelRangesBesidePeer(granularity) {
  const title = `W8A8, per ${granularity === 'tensor' ? 'layer' : granularity}`;
  const options = { per_channel: granularity === 'channel', fold: true };
  const baseline = peer(`\`quantize_static\`, ${title}`, 'static', options);
  return [baseline, calibrated(title, 'rtn', { ...W8A8, granularity }, { baseline })];
}

function activationScales(bits) {
  const settings = { ...W8, activation_bits: bits };
  const title = (rest) => `W8A${bits}, ${rest}`;
  const baseline = ours(title('per tensor, no data (`scales=static`)'), 'spiq', {
    ...settings,
    scales: 'static',
  });
  return [
    baseline,
    ours(title('`spiq`, no data'), 'spiq', settings, { baseline }),
    calibrated(
      title('per tensor, `rtn` calibrated by MSE'),
      'rtn',
      { ...settings, calibration: 'mse' },
      { baseline },
    ),
  ];
}

function calibrations(bits) {
  const row = (calibration, baseline) =>
    calibrated(
      `W8A${bits}, \`${calibration}\``,
      'rtn',
      { ...W8, activation_bits: bits, calibration },
      { baseline },
    );
  const baseline = row('minmax');
  return [baseline, ...['percentile', 'mse', 'per_example'].map((name) => row(name, baseline))];
}

/** Each of `parts` is a title, and the parameters that differ from the method's defaults. */
function tailAware(parts) {
  const settings = { ...W8A8, bits: 4, granularity: 'tensor' };
  const plain = calibrated('`rtn`, min-max', 'rtn', settings);
  const clipped = calibrated(
    '`rtn`, `clip=mse` and MSE calibration',
    'rtn',
    { ...settings, clip: 'mse', calibration: 'mse' },
    { baseline: plain },
  );
  return [
    plain,
    clipped,
    ...parts.map(([title, own]) =>
      calibrated(`\`taptq\`, ${title}`, 'taptq', { ...settings, ...own }, { baseline: plain }),
    ),
    calibrated('`taptq`, all three', 'taptq', settings, { baseline: clipped }),
  ];
}

const PICKING = ['picking alone', { search: 'off', correct: false }];
const SEARCH = ['search alone', { pick: false, correct: false }];
const CORRECTION = ['correction alone', { pick: false, search: 'off' }];
const UNCORRECTED = ['picking and search', { correct: false }];
const GRADIENTS = ['picking and search, `gradients=true`', { correct: false, gradients: true }];
const MORE_EXAMPLES = ['all three, `examples=100`', { examples: 100 }];

function biasCorrection(bits, granularity) {
  const settings = { format: 'qdq', bits, symmetric: false, granularity };
  const title = `${bits} bits, per ${granularity === 'tensor' ? 'layer' : granularity}`;
  const baseline = ours(title, 'rtn', settings);
  return [
    baseline,
    calibrated(`${title}, corrected`, 'rtn', { ...settings, bias_correction: true }, { baseline }),
  ];
}

function sizeBudget(bits, group_size, flags) {
  const settings = {
    format: 'compressed_tensors',
    bits,
    granularity: 'group',
    group_size,
    symmetric: false,
  };
  const baseline = ours(`${bits} bits throughout`, 'rtn', settings, { flags });
  return [
    baseline,
    calibrated(`Fitted to the size of ${bits} bits`, 'rtn', settings, {
      flags,
      baseline,
      budget: baseline.make,
    }),
  ];
}

export const COMPARISONS = {
  eight_bits: {
    title: '8-bit weights and activations',
    about:
      'Both sides have symmetric int8 weights per channel, and uint8 activations per tensor. In DistilBERT both quantize the embeddings and the inputs of the linear layers, but not their outputs.',
    tables: { distilbert: eightBitsOnDistilbert(), resnet: eightBitsOnResnet() },
  },
  four_bits: {
    title: '4-bit weights',
    about:
      "Both sides write MatMulNBits, asymmetric, in groups of 128. onnxruntime's quantizer leaves embeddings, convolutions and Gemm nodes in float, so our rows `--keep` the same layers unless they say otherwise. For ViT, both let the operator round its inputs to 8 bits (`activation_bits=8`, `accuracy_level=4`).",
    tables: {
      distilbert: fourBits(['*embed*', '*classifier*'], { withTables: true }),
      distilgpt2: fourBits(['*wte*', '*wpe*'], { withTables: true }),
      vit: fourBits(['*embed*', 'classifier'], { inIntegers: true }),
    },
  },
  wes: {
    title: 'Channel ranges: per layer, WES and per channel',
    about:
      "BatchNorm is folded first, after which the widest channel of the first depthwise layer spans 50 times its median channel. The rows that name only bits quantize weights alone, asymmetrically; the W8A8 rows have symmetric weights and min-max calibration. ONNX stores 6-bit codes in 8 bits, and WES's shifts as a scale per channel, so WES is no smaller here than per-channel scales.",
    tables: {
      depthwise: [
        ...[8, 6, 4].flatMap(channelRanges),
        ...['tensor', 'channel'].flatMap(channelRangesBesidePeer),
      ],
    },
  },
  spiq: {
    title: 'Activation scales: SPIQ',
    about:
      'SPIQ reads ranges from BatchNorm and needs no data. Its baseline takes one scale per tensor from the same ranges. The calibrated rows show what data buys.',
    tables: { depthwise: [6, 4].flatMap(activationScales) },
  },
  taptq: {
    title: 'TAPTQ',
    about:
      'W4A8 with one scale per tensor. The parts are switched with `pick`, `search` and `correct`, and their other parameters are the defaults. `taptq` calibrates on a few of the examples, and `rtn` on all of them. The rows with `gradients=true` and `examples=100` were added after the others were seen to lose.',
    tables: {
      small_vit: tailAware([PICKING, SEARCH, CORRECTION, UNCORRECTED, GRADIENTS, MORE_EXAMPLES]),
      distilbert: tailAware([UNCORRECTED, GRADIENTS]),
    },
  },
  calibration: {
    title: 'Calibration',
    about: '`rtn` with each value of `calibration`, at widths where the choice matters.',
    tables: { depthwise: [6, 4].flatMap(calibrations), small_vit: [4].flatMap(calibrations) },
  },
  bias: {
    title: 'Bias correction',
    about: '`rtn` on weights alone, asymmetric, without and with `bias_correction`.',
    tables: {
      depthwise: [
        ...biasCorrection(8, 'tensor'),
        ...biasCorrection(6, 'tensor'),
        ...biasCorrection(4, 'channel'),
      ],
      small_vit: biasCorrection(3, 'channel'),
    },
  },
  budget: {
    title: 'A size budget against uniform bits',
    about:
      '`size_mb` is the size of the uniform row, and the bits of each layer follow from a sensitivity scan on calibration examples. Both are asymmetric `compressed_tensors`, in groups of 128 for DistilBERT and 32 for the ViT, with embeddings in float. The fit began to try plans without 2-bit layers after it lost to 3 bits on these test examples.',
    tables: {
      distilbert: [3, 4].flatMap((bits) => sizeBudget(bits, 128, keep('*embed*'))),
      small_vit: [3, 4].flatMap((bits) => sizeBudget(bits, 32, keep('*embed*'))),
    },
  },
};
