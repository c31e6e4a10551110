// What ACE and TSV-M have in common: which tensors they solve, and how a solve is run and shown.
import fc from 'fast-check';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { Turns } from '../../src/compute/turns';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { conflictTile, measureMerge, tensorConflicts } from '../../src/jobs/merge/conflicts';
import { forecastOf } from '../../src/jobs/merge/forecast';
import { orderOf } from '../../src/jobs/merge/order';
import { planMerge } from '../../src/jobs/merge/plan';
import { ace } from '../../src/methods/merge/matrix/ace';
import { forecastSolves } from '../../src/methods/merge/matrix/forecast';
import { tsv } from '../../src/methods/merge/matrix/tsv';
import { Preparations, prepareOrder } from '../../src/methods/merge/prepare';
import { parameterError } from '../../src/methods/parameters';
import { CancelledError } from '../../src/protocol/errors';
import { answerOf, CLASSES, classifierFile, dataFile, FEATURES } from '../support/classifier';
import { cli } from '../support/cli';
import { context, merge, mergeInto, refusal, stepOf, valuesOf } from '../support/engine';
import { flip, matrixStep, mergeMatrices, plus, random, scaled } from '../support/matrixMerge';
import { expectValues, noise, nudged, QUICK, total } from '../support/numbers';
import { modelFile, readSafetensors, tensor } from '../support/safetensors';
import { scratch, writeFile } from '../support/scratch';

const changes = [1, 2, 3].map((seed) => random(6, 9, seed, 0.1 * seed));
const mean = scaled(plus(...changes), 1 / 3).flat();

afterEach(() => vi.restoreAllMocks());

function onnxFile(weights, op, attributes) {
  const builder = new GraphBuilder();
  builder.graph.constants.set(
    'w',
    floatTensor(weights.flat(), [weights.length, weights[0].length]),
  );
  builder.output(
    'y',
    builder.op(op, [builder.input('x', 'float32', ['batch', 9]), 'w'], attributes),
  );
  return writeFile(
    join(scratch(), 'model.onnx'),
    serializeGraph(builder.graph, () => undefined),
  );
}

describe.each([
  ['ace', ace, { branch: 'mixed' }],
  ['tsv', tsv, {}],
])('%s', (id, method, parameters) => {
  test('a layer merges the same as Linear, Conv1D, MatMul and either Gemm', async () => {
    const { values } = await mergeMatrices(id, changes, parameters);
    const turned = flip(
      changes[0].map((_, row) => [...values.subarray(9 * row, 9 * row + 9)]),
    ).flat();
    const conv1d = await mergeMatrices(id, changes.map(flip), parameters, 'h.0.mlp.c_proj.weight');
    expectValues(conv1d.values, turned);
    for (const [op, transB] of [['MatMul'], ['Gemm', 0], ['Gemm', 1]]) {
      const [base, ...experts] = [scaled(changes[0], 0), ...changes].map((weights) =>
        onnxFile(transB ? weights : flip(weights), op, transB ? { transB } : {}),
      );
      const { output } = await mergeInto(
        join(scratch(), 'out.onnx'),
        stepOf(id, base, experts, parameters),
      );
      expectValues(
        valuesOf((await openCheckpoint(output)).byName.get('w')),
        transB ? values : turned,
      );
    }
  });

  test("the experts' order does not matter", () =>
    fc.assert(
      fc.asyncProperty(
        fc.integer({ min: 2, max: 14 }),
        fc.integer({ min: 2, max: 14 }),
        fc.nat(99),
        async (rows, columns, seed) => {
          const [a, b, c] = [1, 2, 3].map((at) => random(rows, columns, seed + at, 0.1 * at));
          const { values } = await mergeMatrices(id, [a, b, c], parameters);
          expectValues((await mergeMatrices(id, [c, a, b], parameters)).values, values, 1e-5);
        },
      ),
      { ...QUICK, numRuns: 6 },
    ));

  test('vectors, single rows and kernels get the mean, times lambda', async () => {
    const shapes = { bias: [54], 'score.weight': [1, 54], 'conv.weight': [2, 3, 3, 3] };
    const [base, ...experts] = [scaled(changes[0], 0), ...changes].map((change) =>
      modelFile(
        Object.fromEntries(
          Object.entries(shapes).map(([name, shape]) => [name, tensor(change.flat(), shape)]),
        ),
      ),
    );
    const { tensors } = await merge(stepOf(id, base, experts, { lambda: 2 }));
    for (const name of Object.keys(shapes))
      expectValues(
        tensors[name].values,
        mean.map((value) => 2 * value),
        1e-6,
      );
  });

  test('the sampled preview has conflicts and agreement, and nothing that needs a solve', async () => {
    const solve = vi.spyOn(method, 'solve');
    const plan = await planMerge(matrixStep(id, changes));
    const { preview } = await measureMerge(plan, false, context);
    expect(solve).not.toHaveBeenCalled();
    const { preview: exact } = await measureMerge(plan, true, context);
    expect(preview).toMatchObject({
      unsolved: true,
      conflictRate: exact.conflictRate,
      agreement: exact.agreement,
      leftAtBase: null,
      wins: null,
      changeKept: [null, null, null],
    });
    expect(preview.maps.winner.extras).toEqual([{ label: 'w', value: null, tensors: ['w'] }]);
    expect(exact.unsolved).toBeUndefined();
    expect(exact.changeKept.every((share) => share > 0)).toBe(true);
  });

  test('looking into a tensor solves it once, whatever lambda is', async () => {
    const solve = vi.spyOn(method, 'solve');
    const step = matrixStep(id, changes);
    const request = {
      region: { row: 0, column: 0, rows: 6, columns: 9 },
      size: { rows: 6, columns: 9 },
    };
    const [plan, doubled] = [
      await planMerge(step),
      await planMerge({ ...step, parameters: { lambda: 2 } }),
    ];
    const [found, tile] = await Promise.all([
      tensorConflicts(plan, 'w', context),
      conflictTile(doubled, 'w', request, context),
    ]);
    expect(solve).toHaveBeenCalledTimes(1);
    const { values, findings } = await mergeMatrices(id, changes, { lambda: 2 });
    expectValues(tile.layers[1], values);
    expect(found.findings).toEqual(findings);
  });

  test('a solve reports its progress, and stops when cancelled', async () => {
    const plan = await planMerge(matrixStep(id, changes));
    const order = orderOf(plan, plan.lineup.merged[0]);
    const shares = [];
    await prepareOrder(order, context, (share) => shares.push(share));
    expect(shares.filter((share) => share > 0).length).toBeGreaterThan(2);
    expect(total(shares)).toBeCloseTo(1, 9);
    const controller = new AbortController();
    await expect(
      prepareOrder(order, { ...context, signal: controller.signal }, () => controller.abort()),
    ).rejects.toThrow(CancelledError);
  });

  test('a large model gets an estimate, or an error if a matrix cannot fit', async () => {
    const layer = { name: 'w', modulePath: 'w', shape: [4096, 14336], channelAxis: 0 };
    const planned = new Array(96).fill({ tensor: layer, experts: 3, parameters: {} });
    expect(forecastSolves(method, planned, 64e9)).toEqual({
      cost: expect.stringMatching(/96 matrices takes roughly [\d.]+ (min|h) .* GB/),
      seconds: expect.toSatisfy((seconds) => seconds > 60),
    });
    expect(await refusal(() => forecastSolves(method, planned, 1e9))).toMatch(
      /"w".*4096 × 14336.*this machine has 1 GB/,
    );
    expect(forecastOf(await planMerge(matrixStep(id, changes)))).toEqual({});
  });

  test('any number of threads gives the same bytes', async () => {
    const base = noise(260 * 270, 0);
    const files = [base, nudged(base, 1), nudged(base, 2, 0.2)].map((values) =>
      modelFile({ w: tensor(values, [260, 270]) }),
    );
    const { tensors } = await merge(stepOf(id, files[0], files.slice(1), parameters));
    const out = join(scratch(), 'out.safetensors');
    const settings = Object.entries(parameters).flatMap((entry) => ['--set', entry.join('=')]);
    const { code, stderr } = await cli(
      'merge',
      '--method',
      id,
      '--base',
      ...files,
      ...settings,
      '--out',
      out,
      '--threads',
      '3',
    );
    expect(code, stderr).toBe(0);
    expectValues(readSafetensors(out).tensors.w.values, tensors.w.values);
  });
});

test('ACE averages tables of tokens and positions and solves projections, and TSV-M solves both', async () => {
  const tables = [
    'model.embed_tokens.weight',
    'wpe.weight',
    'embeddings.position_embeddings.weight',
    'embeddings.token_type_embeddings.weight',
    'decoder.embed_positions.weight',
    'pos_embed',
    'tok_emb.weight',
    'attn.relative_attention_bias.weight',
    'attn.relative_position_bias_table',
    'lm_head.weight',
    'cls.predictions.decoder.weight',
  ];
  const layers = [
    'embeddings_project.weight',
    'encoder.embedding_hidden_mapping_in.weight',
    'patch_embed.proj.weight',
    'layer.0.output.weight',
  ];
  const names = [...tables, ...layers];
  const solved = ({ report }) =>
    report.tensors
      .filter(({ findings }) => findings)
      .map(({ name }) => name)
      .sort();
  const byAce = await merge(matrixStep('ace', changes, {}, names));
  expect(solved(byAce)).toEqual(layers.toSorted());
  for (const name of tables) expectValues(byAce.tensors[name].values, mean, 1e-6);
  expect(solved(await merge(matrixStep('tsv', changes, {}, names)))).toEqual(names.toSorted());
});

test('preparations are kept only while there is room', async () => {
  const solve = vi.spyOn(ace, 'solve');
  const plan = await planMerge(
    matrixStep('ace', [random(40, 9, 1), random(40, 9, 2)], {}, ['a', 'b']),
  );
  const orders = plan.lineup.merged.map((merged) => orderOf(plan, merged));
  const preparations = new Preparations(1.5 * 4 * 40 * 9);
  for (const order of [...orders, ...orders]) await preparations.of(order, context);
  expect(solve.mock.calls.map(([{ name }]) => name)).toEqual(['a', 'b', 'b']);
});

test('turns come in order, outlast a failure, and are not waited for after a cancel', async () => {
  const [turns, controller, ran] = [new Turns(), new AbortController(), []];
  let fail;
  const first = turns.take({}, () => new Promise((_, reject) => (fail = reject)));
  const second = turns.take(controller, async () => ran.push('second'));
  const third = turns.take({}, async () => ran.push('third'));
  controller.abort();
  await expect(second).rejects.toThrow(CancelledError);
  expect(ran).toEqual([]);
  fail(new Error('first'));
  await expect(first).rejects.toThrow('first');
  await third;
  expect(ran).toEqual(['third']);
});

describe('tuning', () => {
  async function tuned(parameters = {}) {
    const base = noise(FEATURES * CLASSES, 0);
    const experts = [1, 2].map((seed) => {
      const [weights, rows] = [nudged(base, seed, 1), random(40, FEATURES, seed + 5)];
      return {
        model: classifierFile(`expert${seed}`, weights),
        data: dataFile(
          rows,
          rows.map((row) => answerOf(weights, row)),
        ),
      };
    });
    const step = stepOf('ace', classifierFile('base', base), experts, parameters);
    return (await mergeInto(join(scratch(), 'out.onnx'), step)).tuning;
  }

  test('solves once for each eps, and scores as it would alone', async () => {
    const solve = vi.spyOn(ace, 'solve');
    const { candidates, tuned: names } = await tuned();
    expect([names, candidates.length]).toEqual([['relative_eps', 'lambda'], 16]);
    expect(solve).toHaveBeenCalledTimes(4 + 1);
    const alone = await tuned({ lambda: 1.5 });
    expect(alone.candidates.map(({ prr }) => prr)).toEqual(
      candidates.filter(({ parameters }) => parameters.lambda === 1.5).map(({ prr }) => prr),
    );
    expect((await tuned({ eps: 0.01 })).tuned).toEqual(['lambda']);
  });

  test('leaves out the candidates that the method refuses', async () => {
    ace.settle = (parameters) => {
      if (parameters.relative_eps > 1)
        throw parameterError('relative_eps', 'Too large.', 'Lower it.');
      return parameters;
    };
    const { candidates, chart } = await tuned({ lambda: 1 }).finally(() => delete ace.settle);
    expect(candidates.map(({ parameters }) => parameters.relative_eps)).toEqual([0.003, 0.03, 0.3]);
    expect(chart.cells[0].map(({ value }) => value)).toEqual([
      ...candidates.map(({ prr }) => prr),
      null,
    ]);
  });
});
