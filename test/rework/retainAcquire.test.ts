import { expect, test } from 'vitest';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { weightedSum } from '../../src/methods/distill/dataFree/adversary';
import { Pupil } from '../../src/methods/distill/dataFree/pupil';
import { withSessions } from '../../src/methods/distill/dataFree/sessions';
import { disagreement, priorTerms } from '../../src/methods/distill/retainAcquire/generator';
import { withKinksHeld } from '../../src/methods/distill/retainAcquire/kinks';
import { hessianTimes, lookAhead } from '../../src/methods/distill/retainAcquire/lookAhead';
import { Memory } from '../../src/methods/distill/retainAcquire/memory';
import { openPasses } from '../../src/methods/distill/retainAcquire/passes';
import {
  spectrallyNormalised,
  withPowerIteration,
} from '../../src/methods/distill/retainAcquire/spectral';
import { Ledger } from '../../src/methods/training/ledger';
import { total } from '../../src/train/losses';
import { weightFeeds } from '../../src/train/slopes';
import { context, refusal } from '../support/engine';
import { chartOf, near, slopeOf, tinyClassifier } from './dataFree';
import {
  CNN,
  expectToResume,
  resultOf,
  rework,
  titlesOf,
  untrainedAccuracy,
  weightsIn,
} from './support';

const SMALL = {
  batch_size: 16,
  memory_batch_size: 16,
  memory_every: 1,
  generator_width: 8,
  latent_size: 8,
};
const BRIEF = { ...SMALL, epochs: 3, iterations: 1, student_steps: 2 };
const TINY = { model: tinyClassifier() };
const distill = (step, parameters, how?) =>
  rework('distill', 'retain_acquire', step, parameters, how);

/** The sum of scale * (t - centre)^2. */
const bowl = (scales, centres) => async (weights) => {
  const gaps = [...weights.get('t')].map((t, at) => t - centres[at]);
  return {
    loss: gaps.reduce((all, gap, at) => all + scales[at] * gap * gap, 0),
    gradients: new Map([['t', Float32Array.from(gaps, (gap, at) => 2 * scales[at] * gap)]]),
  };
};

async function outlookAtZero([acquiring, retaining], size, mode, alpha) {
  const weights = new Map([['t', new Float32Array(size)]]);
  const tasks = { acquired: await acquiring(weights), acquiring, retaining };
  const outlook = await lookAhead(tasks, weights, mode, alpha);
  return { ...outlook, gradient: [...outlook.gradients.get('t')] };
}

test('each mode has its worked gradient', async () => {
  const at = (mode, alpha) => outlookAtZero([bowl([1], [1]), bowl([0.5], [-1])], 1, mode, alpha);
  expect((await at('replay', 0.1)).gradient).toEqual(near([-1]));
  expect((await at('first-order', 0.1)).gradient).toEqual(near([0.2]));
  expect(await at('exact', 0.1)).toMatchObject({
    gradient: near([-0.04]),
    loss: expect.closeTo(2.22, 5),
    afterTrial: expect.closeTo(1.2 ** 2 / 2, 5),
  });
  // Replay's -1, and the look-ahead term's own, whose sign the approximation for short steps gets wrong.
  expect((await at('exact', 0.9)).gradient).toEqual(near([-1 - 2.24], 4));
});

test('the exact gradient nears that of aligning the gradients with the square of the trial rate', async () => {
  const bowls = [bowl([0.5, 1], [1, 2]), bowl([1, 0.5], [-1, 1])];
  const at = async (alpha) => (await outlookAtZero(bowls, 2, 'exact', alpha)).gradient;
  expect(await at(0.1)).toEqual(near([2.98, -5.48], 4));
  // g_acq + 2 g_ret - alpha * (H_acq g_ret + H_ret g_acq) is [3, -6 + 6 alpha].
  expect(await at(0.01)).toEqual(near([3 - 0.0002, -5.94 - 0.0008]));
});

test('with its masks and signs held, a Relu network gives its true Hessian-vector product', async () => {
  const [rows, inputs, hidden, classes] = [64, 8, 32, 4];
  const random = randomFrom(1);
  const builder = new GraphBuilder();
  const first = builder.op('MatMul', [
    builder.input('x', 'float32'),
    builder.weight('a', [inputs, hidden]),
  ]);
  builder.output(
    'y',
    builder.op('MatMul', [builder.op('Relu', [first]), builder.weight('b', [hidden, classes])]),
  );
  const drawn = () =>
    new Map(
      [...builder.graph.weights].map(([name, [n, m]]) => [name, gaussians(n * m, random, 0.1)]),
    );
  const [weights, vector] = [drawn(), drawn()];
  const [x, targets] = [gaussians(rows * inputs, random), gaussians(rows * classes, random, 0.1)];

  // The loss is linear in each matrix, so only the two cross blocks of the Hessian are left.
  const [a, b] = weights.values();
  const wanted = { a: new Array(a.length).fill(0), b: new Array(b.length).fill(0) };
  const over = (count, term) => Array.from({ length: count }, (_, at) => term(at));
  const add = (count, term) => over(count, term).reduce((all, each) => all + each);
  for (let row = 0; row < rows; row++) {
    const times = (matrix) =>
      over(hidden, (h) => add(inputs, (i) => x[row * inputs + i] * matrix[i * hidden + h]));
    const [units, shifts] = [times(a), times(vector.get('a'))];
    for (let c = 0; c < classes; c++) {
      const logit = add(hidden, (h) => Math.max(0, units[h]) * b[h * classes + c]);
      const sign = Math.sign(logit - targets[row * classes + c]) / (rows * classes);
      for (let h = 0; h < hidden; h++) {
        if (units[h] <= 0) continue;
        wanted.b[h * classes + c] += sign * shifts[h];
        for (let i = 0; i < inputs; i++)
          wanted.a[i * hidden + h] += sign * x[row * inputs + i] * vector.get('b')[h * classes + c];
      }
    }
  }

  const lesson = {
    images: floatTensor(x, [rows, inputs]),
    logits: floatTensor(targets, [rows, classes]),
  };
  const errors = await withSessions(context, async (sessions) => {
    const student = { path: 'test', graph: builder.graph, weights, masks: new Map() };
    const passes = await openPasses(
      { pupil: new Pupil(student, {}, new Ledger(), sessions), sessions },
      true,
    );
    const { outputs } = await passes.recording(lesson, weights);
    const errorOf = async (pass) => {
      const product = await hessianTimes((at) => pass(lesson, at, outputs), weights, vector);
      const [ours, theirs] = [
        [...product.get('a'), ...product.get('b')],
        [...wanted.a, ...wanted.b],
      ];
      return Math.hypot(...ours.map((value, at) => value - theirs[at])) / Math.hypot(...theirs);
    };
    return { held: await errorOf(passes.frozen), loose: await errorOf(passes.plain) };
  });
  expect(errors.held).toBeLessThan(1e-3);
  expect(errors.loose).toBeGreaterThan(1);
});

async function run(graph, feeds) {
  return (await Session.ofGraph(graph, new Map(), 1)).use((session) => session.run(feeds));
}

const START = [-4, -1, 0.5, 4];
test.each([
  ['Relu', [], {}, [0, 0, -0.5, -4]],
  ['Abs', [], {}, [-4, -1, -0.5, -4]],
  ['LeakyRelu', [], { alpha: { float: 0.5 } }, [2, 0.5, -0.5, -4]],
  ['PRelu', [0.25], {}, [1, 0.25, -0.5, -4]],
  ['Clip', [0, 3], {}, [0, 0, -0.5, 3]],
  ['HardSigmoid', [], {}, [0, 0.7, 0.4, 1]],
  ['HardSwish', [], {}, [0, 4 / 6, -1.25 / 6, -4]],
  ['MaxPool', [], { kernel_shape: [2], strides: [2] }, [1, -4]],
  ['GlobalMaxPool', [], {}, [-4]],
])('%s stays on its sides when its input changes sign', async (op, more, attributes, wanted) => {
  const builder = new GraphBuilder();
  const inputs = [builder.weight('w', [1, 1, 4]), ...more.map((x) => builder.float(x))];
  builder.output('y', builder.op(op, inputs, attributes));
  const { recording, frozen } = withKinksHeld(builder.graph);
  const at = (sign) => ({
    w: floatTensor(
      START.map((x) => sign * x),
      [1, 1, 4],
    ),
  });
  const { y, ...sides } = await run(recording, at(1));
  const held = async (sign) =>
    (await run({ ...frozen, outputs: builder.graph.outputs }, { ...sides, ...at(sign) })).y.data;
  expect([...(await held(1))]).toEqual(near([...y.data]));
  expect([...(await held(-1))]).toEqual(near(wanted));
});

test("the generator's terms have their worked values, and the teacher's logits count as constants", async () => {
  const slope = await slopeOf(
    {
      t: [
        [3, 0],
        [1, 2],
      ],
      s: [
        [0, 3],
        [1, 2],
      ],
    },
    (b) => disagreement(b, 't', 's'),
  );
  expect(slope.loss).toBeCloseTo(0.110944, 5);
  expect(Object.keys(slope)).toEqual(['loss', 's']);
  const inputs = {
    t: [new Array(20).fill(1), [2, 10]],
    f: [
      [2, -4],
      [2, 1],
    ],
  };
  const term = async (at) =>
    (await slopeOf(inputs, (b) => weightedSum(b, [priorTerms(b, 't', 'f')[at]]))).loss;
  expect([await term(0), await term(1), await term(2)]).toEqual(near([Math.LN10, -5, -0.3]));
});

test('filters are divided by their largest singular value', async () => {
  const builder = new GraphBuilder();
  const filters = spectrallyNormalised(builder, builder.weight('f', [2, 2, 1, 1]));
  builder.output('y', total(builder, filters));
  const shapes = builder.graph.weights;
  // Its singular values are the roots of 45 and 5.
  const start = { f: [3, 0, 4, 5], 'f~left': [1, 0], 'f~right': [1, 0] };
  const fresh = () =>
    new Map(Object.entries(start).map(([name, x]) => [name, Float32Array.from(x)]));
  const weights = withPowerIteration({ shapes, fresh }).fresh();
  const { y } = await run(builder.graph, weightFeeds(builder.graph, weights));
  expect(y.data[0]).toBeCloseTo(12 / Math.sqrt(45), 5);
});

test('the memory keeps the first images of its newest batches', () => {
  const memory = new Memory(2, 1, { image: [1], classes: 1 }, new Ledger());
  expect(memory.draw(() => 0.5)).toBeUndefined();
  for (const epoch of [1, 2, 3]) {
    const [images, logits] = [epoch, -epoch].map((x) => floatTensor([x, 9], [2, 1]));
    memory.store({ images, logits }, epoch);
  }
  expect(memory.all().map(({ lesson }) => [...lesson.images.data, ...lesson.logits.data])).toEqual([
    [2, -2],
    [3, -3],
  ]);
  expect([0.1, 0.9].map((x) => memory.draw(() => x).images.data[0])).toEqual([3, 2]);
});

test('a narrowed copy wins back accuracy on real images that it never sees', async () => {
  const report = await distill(CNN, {
    ...SMALL,
    width: 0.75,
    epochs: 3,
    iterations: 1,
    generator_steps: 4,
    student_steps: 6,
    // The preset's adversary is too strong for so few steps.
    adversarial_weight: 10,
    mode: 'replay',
    settle_norms: false,
  });
  expect(resultOf(report)).toBeGreaterThan((await untrainedAccuracy(0.75)) + 0.1);
  expect(titlesOf(report)).toEqual([
    'Agreement on made images',
    'Loss on new and remembered images',
    'Alignment of the gradients',
    'The memory',
    'What the student forgets',
    'Classes of the made images',
    'What is left of each layer',
  ]);
});

test("an interrupted run ends the same, with its memory and the paper's generator", async () => {
  const parameters = { ...BRIEF, generator: 'paper', optimiser: 'sgd' };
  const report = await expectToResume((how) => distill(TINY, parameters, how));
  expect(chartOf(report, 'The memory').labels.map((x) => parseInt(x))).toEqual([1, 1, 2, 2, 3, 3]);
});

test('each mode takes steps of its own, and none brings back a pruned weight', async () => {
  const { output: student } = await rework('prune', 'magnitude', TINY, { sparsity: 0.5 });
  const zeros = (await weightsIn(student)).first.map(Boolean);
  const [results, lines] = [new Set(), []];
  for (const mode of ['no-memory', 'replay', 'first-order', 'exact']) {
    const report = await distill({ ...TINY, student }, { ...BRIEF, mode });
    const { first } = await weightsIn(report.output);
    expect(first.map(Boolean)).toEqual(zeros);
    results.add(first.join());
    lines.push(chartOf(report, 'Loss on new and remembered images').series.length);
  }
  expect([results.size, lines]).toEqual([4, [1, 2, 3, 3]]);
});

const kinked = tinyClassifier({}, (builder, x) => builder.op('Max', [x, builder.float(0)]));

test.each([
  [/"memory_batch_size": It is 17/, TINY, { ...BRIEF, memory_batch_size: 17 }],
  [/"memory_every": Nothing would be remembered/, TINY, { ...BRIEF, memory_every: 3 }],
  [/kinks of its Max/, { ...TINY, student: kinked }, BRIEF],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(distill(step, parameters))).toMatch(message);
});
