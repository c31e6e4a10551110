import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { gaussians, randomFrom } from '../../src/compute/random';
import { anatomyOf } from '../../src/evaluate/vae/anatomy';
import { densitiesOf, NOISE } from '../../src/evaluate/vae/densities';
import { estimateFrom } from '../../src/evaluate/vae/estimate';
import { groundOf, withShapes } from '../../src/evaluate/vae/halves';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { loadWeights } from '../../src/graph/weights';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { openRunnable, wholeGraphOf } from '../../src/jobs/running/runnable';
import { ALPHA, alphaAt, coefficientsOf, phasesOf } from '../../src/methods/adapt/vaem/objectives';
import { accuracyTable, exportAccuracy } from '../../src/protocol/accuracyText';
import { withSlopes } from '../../src/train/slopes';
import { context, refusal } from '../support/engine';
import { dot, mean } from '../support/naive';
import { noise, total } from '../support/numbers';
import { naiveRounding, onnxFile, quantize } from '../support/quantize';
import { modelFile, tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { CNN, expectToResume, rework, titlesOf, weightsIn } from './support';

const [SIZE, LATENT] = [16, 2];
const sigmoid = (x) => 1 / (1 + Math.exp(-x));
const logNormal = (x) => -0.5 * (x * x + Math.log(2 * Math.PI));
const closeTo = (values, digits) => [...values].map((x) => expect.closeTo(x, digits));
const scaled = (count, seed, size) => noise(count, seed).map((x) => size * x);

/** Linear layers, each with a row for an output. */
const WEIGHTS = {
  'mu.weight': scaled(LATENT * SIZE, 1, 0.1),
  'mu.bias': scaled(LATENT, 2, 0.1),
  'logvar.weight': scaled(LATENT * SIZE, 3, 0.05),
  'logvar.bias': scaled(LATENT, 4, 0.1),
  'decoder.weight': scaled(SIZE * LATENT, 5, 1),
  'decoder.bias': scaled(SIZE, 6, 0.5),
};
/** The decoder that the data comes from. */
const TRUTH = { ...WEIGHTS, 'decoder.weight': scaled(SIZE * LATENT, 5, 3) };

const shapeOf = (name, { length }) =>
  name.endsWith('bias') ? [length] : name.startsWith('decoder') ? [SIZE, LATENT] : [LATENT, SIZE];
const linear = (weights, layer, x) =>
  [...weights[`${layer}.bias`]].map(
    (bias, row) => bias + dot(x, weights[`${layer}.weight`].slice(row * x.length)),
  );

const sampled = (b, mu, deviation) =>
  b.op('Add', [mu, b.op('Mul', [b.op('RandomNormalLike', [deviation]), deviation])]);

/** As PyTorch exports one. The values mu, logvar and z have those names. */
function vaeFile({
  batch = 'batch',
  sample = sampled,
  ending = (b, x) => b.op('Sigmoid', [x]),
  tied = false,
} = {}) {
  return onnxFile((b, weight) => {
    const named = (name, value) => {
      b.graph.nodes.push({ op: 'Identity', inputs: [value], outputs: [name], attributes: {} });
      return name;
    };
    for (const [name, values] of Object.entries(WEIGHTS))
      weight(name, shapeOf(name, values), values);
    const layer = (name, x) => b.op('Gemm', [x, `${name}.weight`, `${name}.bias`], { transB: 1 });
    const x = b.input('x', 'float32', [batch, SIZE]);
    const [mu, logvar] = ['mu', 'logvar'].map((name) => named(name, layer(name, x)));
    const z = named('z', sample(b, mu, b.op('Exp', [b.op('Mul', [logvar, b.float(0.5)])])));
    b.output('variances', logvar);
    return ending(b, tied ? b.op('MatMul', [z, 'mu.weight']) : layer('decoder', z), x);
  }, undefined);
}

function examples(count, seed, missing = 0) {
  const random = randomFrom(seed);
  return Array.from({ length: count }, () =>
    linear(TRUTH, 'decoder', [...gaussians(LATENT, random)]).map((logit) => {
      const bit = Number(random() < sigmoid(logit));
      return random() < missing ? NaN : bit;
    }),
  );
}

function dataFile(rows) {
  const path = join(scratch(), 'data.safetensors');
  writeSafetensors(path, { x: tensor(rows.flat(), [rows.length, rows[0].length]) });
  return path;
}

function logJoint(weights, x, z, logits = linear(weights, 'decoder', z)) {
  const entries = logits.map((logit, at) =>
    Number.isNaN(x[at]) ? 0 : Math.log(sigmoid(x[at] ? logit : -logit)),
  );
  return total(entries) + total(z.map(logNormal));
}

/** By summing over a grid of z, with no encoder. */
function exactLikelihood(weights, rows) {
  const grid = Array.from({ length: 25 }, (_, at) => (at - 12) * 0.4);
  const points = grid.flatMap((a) => grid.map((b) => [[a, b], linear(weights, 'decoder', [a, b])]));
  return mean(
    rows.map((x) =>
      Math.log(
        0.16 * total(points.map(([z, logits]) => Math.exp(logJoint(weights, x, z, logits)))),
      ),
    ),
  );
}

async function opened(path, options, shape) {
  const checkpoint = await openCheckpoint(path);
  const graph = wholeGraphOf(checkpoint);
  const weights = loadWeights(graph, checkpoint);
  return {
    weights,
    vae: await withShapes(anatomyOf(path, graph, options), weights, shape, context),
  };
}

const run = async ({ graph }, weights, feeds) =>
  (await Session.ofGraph(graph, weights, 1)).use((session) => session.run(feeds));
const slopeOf = (phase, weights, feeds) =>
  withSlopes(phase, new Map(), context, (slopes) => slopes.at(feeds, weights));
const evaluate = (model, data, parameters = {}, against?) =>
  evaluateModel({ model, data, against, parameters }, context);

const MODEL = vaeFile();
const FEW = examples(12, 1);
const [FEW_FILE, DATA] = [FEW, examples(600, 2)].map(dataFile);

test('weights of 1 and 3 at alpha 0.5 get 0.125 and 0.375, and are 1.6 effective samples', async () => {
  const builder = new GraphBuilder();
  const logWeights = builder.constant(floatTensor([0, Math.log(3), 7, -7], [1, 4]));
  builder.output('shares', coefficientsOf(builder, logWeights, { draws: 2, plain_draws: 2 }));
  const { shares } = await run(builder, new Map(), { [ALPHA]: floatTensor([0.5], []) });
  expect([...shares.data]).toEqual(closeTo([0.125, 0.375, 0.25, 0.25], 6));
  // Far below what float64 could hold outside log space.
  expect(estimateFrom([-5000, -5000 + Math.log(3)])).toEqual({
    logLikelihood: expect.closeTo(-5000 + Math.log(2), 8),
    effectiveSamples: expect.closeTo(1.6, 8),
  });
});

test('alpha rises by hundredths over its share of the steps', () => {
  const alphas = [0, 9, 10, 505, 1000, 1999].map((x) =>
    alphaAt(x, { steps: 2000, annealing: 0.5 }),
  );
  expect(alphas).toEqual([0, 0, 0.01, 0.5, 1, 1]);
  expect(alphaAt(0, { steps: 2000, annealing: 0 })).toBe(1);
});

describe('where z ~ N(0, 1), x | z ~ N(z + b, 1), and x = 1', () => {
  function gaussian(mu, variance) {
    const path = onnxFile((b, weight) => {
      const x = b.input('x', 'float32', ['batch', 1]);
      const [m, s] = [mu, Math.sqrt(variance)].map((value, at) =>
        b.op('MatMul', [x, weight(`q${at}`, [1, 1], [value])]),
      );
      return b.op('Add', [sampled(b, m, s), weight('b', [1], [0])]);
    }, undefined);
    return opened(path, { vae_sigma: 1 }, [1]);
  }
  const feedsFor = (draws, alpha = 1) => ({
    x: floatTensor([1], [1, 1]),
    [NOISE]: floatTensor(gaussians(draws, randomFrom(3)), [1, draws, 1]),
    [ALPHA]: floatTensor([alpha], []),
  });
  async function logWeightsOf({ vae, weights }, draws, b = 0) {
    const builder = new GraphBuilder(groundOf(vae));
    builder.output('logs', densitiesOf(builder, vae, false).logWeights);
    const moved = new Map([...weights, ['b', Float32Array.of(b)]]);
    return [...(await run(builder, moved, feedsFor(draws))).logs.data];
  }
  async function slopeOfQ({ vae, weights }, draws, plain, alpha) {
    const [mStep] = phasesOf(vae, { objective: 'vaem', draws, plain_draws: plain }, false);
    return -(await slopeOf(mStep, weights, feedsFor(draws + plain, alpha))).gradients.get('b')[0];
  }

  test('every log weight under the true posterior is log p(x)', async () => {
    const found = await logWeightsOf(await gaussian(0.5, 0.5), 5);
    expect(found).toEqual(closeTo(Array(5).fill(-1.515512), 5));
  });

  test.each([
    [0, 1],
    [0.5, 0.75],
    [1, 0.5],
  ])('with q = N(0, 1), dQ/db at alpha %d tends to %d', async (alpha, wanted) => {
    expect(
      Math.abs((await slopeOfQ(await gaussian(0, 1), 20_000, 20_000, alpha)) - wanted),
    ).toBeLessThan(0.02);
  });

  test('at alpha 1, dQ/db is the derivative of log mean(w)', async () => {
    const model = await gaussian(0, 1);
    const at = async (b) => Math.log(mean((await logWeightsOf(model, 6, b)).map(Math.exp)));
    expect(await slopeOfQ(model, 6, 1, 1)).toBeCloseTo(
      ((await at(0.01)) - (await at(-0.01))) / 0.02,
      3,
    );
  });
});

describe.each([0, 0.3])('with a share of %d missing', (missing) => {
  test.each([
    ['vaem', 0, ['decoder']],
    ['vaem', 1, ['mu', 'logvar']],
    ['vae', 0, ['mu', 'logvar', 'decoder']],
    ['iwae', 0, ['mu', 'logvar', 'decoder']],
  ])(
    '%s, update %d, has the loss and the gradients of the formula',
    async (objective, at, layers) => {
      const { vae, weights } = await opened(MODEL, {}, [SIZE]);
      const phase = phasesOf(vae, { objective, draws: 3, plain_draws: 2 }, missing > 0)[at];
      const rows = examples(2, 4, missing);
      const draws = gaussians(2 * phase.draws * LATENT, randomFrom(5));

      function densities(w, row) {
        const x = rows[row];
        // The gaps are filled by the weights as they stand, whatever is nudged.
        const zeroed = x.map((bit) => bit || 0);
        const guess = linear(WEIGHTS, 'decoder', linear(WEIGHTS, 'mu', zeroed)).map(sigmoid);
        const filled = x.map((bit, j) => (Number.isNaN(bit) ? guess[j] : bit));
        const [mu, logvar] = ['mu', 'logvar'].map((layer) => linear(w, layer, filled));
        return Array.from({ length: phase.draws }, (_, h) => {
          const z = mu.map(
            (m, k) => m + Math.exp(logvar[k] / 2) * draws[(row * phase.draws + h) * LATENT + k],
          );
          const q = z.map(
            (value, k) => logNormal((value - mu[k]) / Math.exp(logvar[k] / 2)) - logvar[k] / 2,
          );
          return { joint: logJoint(w, x, z), weight: Math.exp(logJoint(w, x, z) - total(q)) };
        });
      }
      function gain(w, row) {
        const own = densities(w, row);
        if (objective === 'iwae') return Math.log(mean(own.map(({ weight }) => weight)));
        if (objective === 'vae' || at === 1) return mean(own.map(({ weight }) => Math.log(weight)));
        const v = densities(WEIGHTS, row)
          .slice(0, 3)
          .map(({ weight }) => weight);
        const joints = own.map(({ joint }) => joint);
        return (0.3 * dot(v, joints)) / total(v) + 0.7 * mean(joints.slice(3));
      }
      const lossAt = (w) => -mean([0, 1].map((row) => gain(w, row)));
      const nudged = (name, place, by) =>
        lossAt({ ...WEIGHTS, [name]: [...WEIGHTS[name]].with(place, WEIGHTS[name][place] + by) });

      const { loss, gradients } = await slopeOf(phase, weights, {
        x: floatTensor(rows.flat(), [2, SIZE]),
        [NOISE]: floatTensor(draws, [2, phase.draws, LATENT]),
        [ALPHA]: floatTensor([0.3], []),
      });
      expect(loss).toBeCloseTo(lossAt(WEIGHTS), 4);
      const names = layers.flatMap((layer) => [`${layer}.weight`, `${layer}.bias`]);
      expect([...gradients.keys()].sort()).toEqual(names.sort());
      for (const [name, values] of gradients) {
        const slopes = [...values].map(
          (_, j) => (nudged(name, j, 1e-4) - nudged(name, j, -1e-4)) / 2e-4,
        );
        expect([...values]).toEqual(closeTo(slopes, 4));
      }
    },
  );

  test('the estimate tends to the integral over z', async () => {
    const rows = examples(12, 6, missing);
    // More draws than one run takes.
    const { tasks, notes } = await evaluate(MODEL, dataFile(rows), { vae_draws: 17_000 });
    expect(Math.abs(tasks[0].result - exactLikelihood(WEIGHTS, rows))).toBeLessThan(0.02);
    expect(notes.some((note) => /missing \(NaN\)/.test(note))).toBe(missing > 0);
  });

  test('training raises the true likelihood of other examples, and with gaps it is resumed', async () => {
    const step = { model: MODEL, data: dataFile(examples(600, 7, missing)) };
    const settings = { steps: 64, learning_rate: 0.03, vae_draws: 50 };
    const adapt = (how = {}) => rework('adapt', 'vaem', step, settings, how);
    const report = await (missing > 0 ? expectToResume(adapt) : adapt());
    const learned = await weightsIn(report.output);
    const [before, after, best] = [WEIGHTS, learned, TRUTH].map((w) => exactLikelihood(w, FEW));
    expect(after - before).toBeGreaterThan((best - before) / 2);
    expect(learned['mu.weight']).not.toEqual(WEIGHTS['mu.weight']);
    expect(report.accuracy.tasks[0].interval[0]).toBeGreaterThan(0);
    expect(report.learning.incompleteExamples > 0).toBe(missing > 0);
    expect(titlesOf(report)).toEqual([
      'Log-likelihood while training',
      'Annealing',
      'Effective sample sizes',
      'Loss',
      'Samples before',
      'Samples after',
    ]);
    expect(report.charts[4].pixels).not.toBe(report.charts[5].pixels);
  });
});

test('training that only harms leaves the weights as they were, unless the last are asked for', async () => {
  const harmful = { objective: 'iwae', steps: 4, learning_rate: 1, vae_draws: 20 };
  const [best, last] = await Promise.all(
    ['best', 'last'].map((keep) =>
      rework('adapt', 'vaem', { model: MODEL, data: DATA }, { ...harmful, keep }),
    ),
  );
  expect(await weightsIn(best.output)).toMatchObject(WEIGHTS);
  expect(best.warnings).toEqual([expect.stringMatching(/never raised/)]);
  expect(last.accuracy.tasks[0].delta).toBeLessThan(0);
});

describe('the same VAE in another form gets the same noise and the same score', () => {
  const filled = (b, like, value) =>
    b.op('ConstantOfShape', [b.op('Shape', [like])], { value: { tensor: floatTensor([value]) } });
  const asDistribution = (b, mu, deviation) => {
    const unit = b.op('Mul', [b.op('RandomNormalLike', [mu]), filled(b, mu, 1)]);
    return b.op('Add', [b.op('Mul', [deviation, b.op('Add', [unit, filled(b, mu, 0)])]), mu]);
  };
  const stored = Object.entries(WEIGHTS).map(([name, x]) => [name, tensor(x, shapeOf(name, x))]);

  test.each([
    [
      'logits, shaped like the input',
      vaeFile({ ending: (b, y, x) => b.op('Reshape', [y, b.op('Shape', [x])]) }),
      {},
    ],
    [
      'a fixed batch',
      vaeFile({
        batch: 5,
        ending: (b, y) => b.op('Reshape', [b.op('Sigmoid', [y]), b.ints([5, 4, 4])]),
      }),
      {},
    ],
    [
      'clamped probabilities',
      vaeFile({ ending: (b, y) => b.op('Clip', [b.op('Sigmoid', [y]), b.float(1e-6)]) }),
      {},
    ],
    ['torch.distributions', vaeFile({ sample: asDistribution }), {}],
    [
      'no random node',
      vaeFile({ sample: (_, mu) => mu }),
      { vae_mu: 'mu', vae_logvar: 'logvar', vae_z: 'z' },
    ],
    ['safetensors', modelFile(Object.fromEntries(stored)), { graph: MODEL }],
  ])('%s', async (_, model, parameters) => {
    const [ours, theirs] = [
      await evaluate(model, FEW_FILE, parameters),
      await evaluate(MODEL, FEW_FILE),
    ];
    expect(ours.tasks[0].result).toBeCloseTo(theirs.tasks[0].result, 4);
  });
});

test('a 4-bit VAE and a pruned one are measured by their log-likelihood', async () => {
  const [step, draws] = [{ model: MODEL, test_data: FEW_FILE }, { vae_draws: 4000 }];
  const rounding = { bits: 4, granularity: 'tensor', clip: 0.5 };
  const rounded = await quantize('4.onnx', step, { ...draws, ...rounding });
  const pruned = await rework('prune', 'magnitude', step, { ...draws, spare: 'none' });
  const onGrid = naiveRounding(WEIGHTS['decoder.weight'], [SIZE, LATENT], 0, rounding);
  for (const [{ accuracy }, weights] of [
    [rounded, { ...WEIGHTS, 'decoder.weight': onGrid }],
    [pruned, await weightsIn(pruned.output)],
  ]) {
    const change = exactLikelihood(weights, FEW) - exactLikelihood(WEIGHTS, FEW);
    expect(accuracy).toMatchObject({ prr: null, tasks: [{ metric: 'log-likelihood', prr: null }] });
    expect(Math.abs(accuracy.tasks[0].delta / change - 1)).toBeLessThan(0.2);
  }
  expect((await evaluate(rounded.output, FEW_FILE, draws, MODEL)).tasks).toEqual(
    rounded.accuracy.tasks,
  );
});

test('tables give nats and effective samples, and no share', async () => {
  const report = await evaluate(MODEL, FEW_FILE, {}, MODEL);
  expect(report.tasks[0]).toMatchObject({ delta: 0, interval: [0, 0], sampling: { draws: 200 } });
  const sampling = { draws: 200, effectiveSamples: 9.44, expertEffectiveSamples: 10 };
  const figures = {
    expert: -88.214,
    result: -88.5,
    delta: -0.286,
    interval: [-0.6, 0.03],
    sampling,
  };
  const shown = { ...report, tasks: [{ ...report.tasks[0], ...figures }] };
  expect(accuracyTable(shown).map((row) => row.slice(1).join('|'))).toEqual([
    'Metric|Examples|Reference|Result|Delta|95% interval|Effective samples',
    'log-likelihood (nats)|12|−88.21|−88.50|−0.286|−0.600 to +0.030|9.4 of 200',
  ]);
  expect(exportAccuracy(shown, 'csv')).toMatch(
    /,draws,effectiveSamples,expertEffectiveSamples\r\n.*,-88.214,-88.5,-0.286,,,,,,-0.6,0.03,200,9.44,10\r\n$/,
  );
});

test('grey values are pointed out, and can be made bits', async () => {
  const grey = dataFile(FEW.map((row) => row.map((bit) => 0.2 + 0.6 * bit)));
  expect((await evaluate(MODEL, grey)).notes.join()).toMatch(/vae_binarize/);
  const { tasks } = await evaluate(MODEL, grey, { vae_binarize: 0.5 });
  expect(tasks[0].result).toBe((await evaluate(MODEL, FEW_FILE)).tasks[0].result);
});

const noisyClassifier = onnxFile(
  (b, weight) => {
    const hidden = b.op('MatMul', [
      b.input('x', 'float32', ['batch', SIZE]),
      weight('w', [SIZE, 4]),
    ]);
    return b.op('MatMul', [sampled(b, hidden, b.op('Exp', [hidden])), weight('head', [4, 3])]);
  },
  ['batch', 3],
);

test('a classifier with a noisy bottleneck is not taken for a VAE', async () => {
  expect((await openRunnable(await openCheckpoint(noisyClassifier), {})).task).toBe(
    'classification',
  );
  expect(await refusal(evaluate(MODEL, FEW_FILE, {}, noisyClassifier))).toMatch(/is not a VAE/);
});

test.each([
  [/no single random node/, CNN, {}],
  [/needs examples to learn from/, { data: undefined }, {}],
  [/computes no value "mean", which vae_mu names/, {}, { vae_mu: 'mean' }],
  [/does not part an encoder from a decoder/, {}, { vae_logits: 'logvar' }],
  [/the decoder gives 7 × 2/, {}, { vae_logits: 'z' }],
  [/made from z alone/, { model: vaeFile({ ending: (b, y, x) => b.op('Add', [y, x]) }) }, {}],
  [/ends in Tanh/, { model: vaeFile({ ending: (b, y) => b.op('Tanh', [y]) }) }, {}],
  [/share mu.weight/, { model: vaeFile({ tied: true }) }, {}],
  [
    /no gradient for its operator Atan/,
    { model: vaeFile({ ending: (b, y) => b.op('Atan', [y]) }) },
    {},
  ],
  [
    /Example 1 has the value 255/,
    { data: dataFile(FEW.map((row) => row.map((x) => 255 * x))) },
    {},
  ],
  [/for a VAE alone/, {}, { task: 'features' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  const adapting = rework('adapt', 'vaem', { model: MODEL, data: DATA, ...step }, parameters);
  expect(await refusal(adapting)).toMatch(message);
});
