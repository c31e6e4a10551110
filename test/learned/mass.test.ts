import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { identity, matrixOf, rowsOf, toFloat32 } from '../../src/compute/linalg';
import { floatTensor } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { exportBundle } from '../../src/jobs/bundle/export';
import { openBundle } from '../../src/jobs/bundle/open';
import { routeExamples } from '../../src/jobs/bundle/route';
import { addMerged, pieceOf } from '../../src/methods/merge/learned/mass/pieces';
import { residualsOf, routeBy } from '../../src/methods/merge/learned/mass/router';
import { withoutRedundant } from '../../src/methods/merge/learned/mass/stages';
import { fromRows } from '../linalg/support';
import { context, refusal } from '../support/engine';
import { expectValues } from '../support/numbers';
import { readSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import {
  classificationSuite,
  learn,
  outputOf,
  range,
  regressionSuite,
  squaredGap,
  weightsIn,
} from './support';

async function merged(changes, options = {}) {
  const pieces = [];
  for (const rows of changes) pieces.push(await pieceOf(context, toFloat32(fromRows(rows)), 1));
  const out = matrixOf(2, 2, new Float32Array(4));
  await addMerged(context, out, pieces, options);
  return out.data;
}

test('pieces are turned apart, or added, and a repeated one counts once', async () => {
  expectValues(
    await merged([
      [
        [3, 0],
        [0, 1],
      ],
      [
        [1, 0],
        [0, 2],
      ],
    ]),
    [3, 0, 0, 2],
    1e-5,
  );
  const overlapping = [
    [
      [2, 0],
      [0, 0],
    ],
    [
      [0.5, 0.5],
      [0.5, 0.5],
    ],
  ];
  expectValues(await merged(overlapping), [1.85355, -0.35355, -0.35355, 1.14645], 1e-5);
  expectValues(await merged(overlapping, { orthogonalise: false }), [2.5, 0.5, 0.5, 0.5], 1e-5);
  expectValues(await merged([...overlapping, overlapping[0]]), await merged(overlapping), 1e-6);
});

test('the router standardises its residuals, so their scale does not matter', () => {
  const axes = range(3).map((row) => rowsOf(identity(3), row, 1));
  const settings = { threshold: 0.2, top_k: 3, temperature: 1 };
  const residuals = residualsOf(Float64Array.of(3, 2, 1), axes);
  expectValues(residuals, [2.23607, 3.16228, 3.60555], 1e-5);
  const { weights, selected } = routeBy(residuals, settings);
  expectValues(weights, [0.711, 0.189, 0.1], 1e-3);
  expect(selected).toEqual([0]);
  expectValues(
    routeBy(residualsOf(Float64Array.of(0.3, 0.2, 0.1), axes), settings).weights,
    weights,
    1e-4,
  );
  expect(routeBy(residuals, { ...settings, threshold: 0.9 }).selected).toEqual([0]);
  expect(routeBy(residuals.toReversed(), { ...settings, threshold: 0, top_k: 2 }).selected).toEqual(
    [2, 1],
  );
});

test('the filter compares a change with the accepted ones alone', () => {
  expect(
    withoutRedundant(
      [
        [1, 0.9, 0.1],
        [0.9, 1, 0.9],
        [0.1, 0.9, 1],
      ],
      0.3,
    ),
  ).toEqual([0, 2]);
});

test('on four regression tasks it routes rightly, and halves the error of TSV-M, which is its first pass', async () => {
  const { graph, basePath, tasks, errorOf } = await regressionSuite();
  const experts = tasks.map(({ entry }) => entry);
  const report = await learn('mass', basePath, experts, { router_layer: 'w0', redundancy: 2 });
  expect(report.accuracy.routing.accuracy).toBeGreaterThan(0.95);
  const [firstPass, tsv] = [
    await weightsIn(report.output),
    await weightsIn((await learn('tsv', basePath, experts, { lambda: 1 })).output),
  ];
  for (const [name, values] of tsv) expectValues(firstPass.get(name), values, 1e-4);

  const bundle = await openBundle(await openCheckpoint(report.output));
  let error = 0;
  for (const { entry, test } of tasks) {
    const { examples } = await routeExamples(
      { bundle: report.output, data: entry.test_data },
      context,
    );
    for (const names of new Set(examples.map((each) => each.selected.join()))) {
      const selected = names.split(',').map((name) => Number(name.at(-1)));
      const read = await bundle.reader(selected, selected[0], context);
      const { data } = await outputOf(
        graph,
        new Map([...graph.weights.keys()].map((name) => [name, read(name)])),
        test.x,
      );
      const own = data.map((value, at) =>
        examples[at >> 3].selected.join() === names ? value : test.y.data[at],
      );
      error += squaredGap({ data: own }, test.y) / squaredGap(test.before, test.y) / 4;
    }
  }
  expect(error).toBeLessThan((await errorOf(tsv)) / 2);
});

describe('a bundle of classifiers with heads of their own', async () => {
  const { basePath, experts } = await classificationSuite();
  const report = await learn('mass', basePath, experts, { top_k: 1 });
  // A copy, since it has to work without the experts.
  const bundle = join(scratch(), 'bundle');
  cpSync(report.output, bundle, { recursive: true });
  const data = experts[2].test_data;
  const { x, label } = readSafetensors(data).tensors;
  const { examples } = await routeExamples({ bundle, data }, context);
  const exported = (names, name) =>
    exportBundle({ bundle, experts: names, out: join(scratch(), name), force: false }, context);

  test('its accuracy counts an example only if both its task and its class are right', () => {
    const routed = examples.filter((each) => each.selected[0] === 'task2');
    const right = routed.filter(({ index, answer }) => answer === String(label.values[index]));
    expect(report.accuracy.tasks[2].result).toBe(right.length / 500);
    expect(report.accuracy.routing.confusion.cells[2][2].value).toBe(routed.length / 500);
    expect(right.length).toBeGreaterThan(300);
  });

  test('the routed graph gives the same residuals, experts and answers in onnxruntime', async () => {
    const { output } = await exported([], 'routed.onnx');
    await (
      await Session.ofFile(output, 1)
    ).use(async (session) => {
      for (const {
        index,
        selected: [name],
        residuals,
        answer,
      } of examples.slice(0, 40)) {
        const found = await session.run({
          x: floatTensor(x.values.slice(64 * index, 64 * index + 64), [1, 64]),
        });
        expectValues(found.residuals.data, residuals, 1e-3);
        expect(`task${found.expert.data[0]}`).toBe(name);
        expect(String(found.logits.data.indexOf(Math.max(...found.logits.data)))).toBe(answer);
      }
    });
  });

  test('a static export is TSV-M of the chosen experts at the rank of the bundle', async () => {
    const ours = await weightsIn((await exported(['task3', 'task1'], 'pair')).output);
    const pair = [experts[1], experts[3]].map(({ model }) => ({ model }));
    const { output } = await learn('tsv', basePath, pair, { max_rank: 8 });
    const [found, expected] = [ours.get('w2'), (await weightsIn(output)).get('w2')];
    expectValues(found, expected, 2e-3);
    expect(
      (await openCheckpoint((await exported(['task0'], 'one.onnx')).output)).metadata.has(
        'weightsmith.recipe',
      ),
    ).toBe(false);
  });

  test('examples that share a task are routed once', async () => {
    const together = await routeExamples({ bundle, data, parameters: { together: true } }, context);
    expect(new Set(together.examples.map((each) => each.selected.join()))).toEqual(
      new Set(['task2']),
    );
  });

  test.each([
    ['task0.pieces.safetensors', 'task1.pieces.safetensors'],
    ['../model.onnx', 'task1.graph.onnx'],
  ])('%s in place of %s is refused', async (from, to) => {
    const mixed = join(scratch(), 'mixed');
    cpSync(bundle, mixed, { recursive: true });
    cpSync(...[from, to].map((file) => join(mixed, 'weightsmith-parts', file)));
    expect(await refusal(routeExamples({ bundle: mixed, data }, context))).toMatch(
      `${to}: It belongs to another expert`,
    );
  });

  test('an unknown expert, a wrong format and a missing part are refused', async () => {
    expect(await refusal(exported(['other'], 'x'))).toMatch(/no expert "other"/);
    expect(await refusal(exported([], 'x.safetensors'))).toMatch(/routed graph is an ONNX model/);
    const broken = join(scratch(), 'broken');
    cpSync(bundle, broken, { recursive: true });
    rmSync(join(broken, 'weightsmith-parts', 'task1.pieces.safetensors'));
    expect(await refusal(routeExamples({ bundle: broken, data }, context))).toMatch(
      /lacks weightsmith-parts\/task1.pieces/,
    );
  });
});
