import { expect, test } from 'vitest';
import { differentiate } from '../../src/graph/autodiff';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { refusal } from '../support/engine';
import { expectValues } from '../support/numbers';
import { runGraph } from './support';

function backwardOf(build, opset = 20) {
  const builder = new GraphBuilder();
  builder.graph.opset = opset;
  const loss = build(builder, builder.input('x', 'float32'));
  return differentiate(builder.graph, () => loss, ['x'], 'model.onnx');
}

test('gives gradients for weights, inputs and inner values, and none for the unrelated', async () => {
  const b = new GraphBuilder();
  const inner = b.op('Mul', [b.input('x', 'float32'), b.weight('w', [2])]);
  const sources = ['x', 'w', inner, b.weight('idle', [1])];
  const nodeCount = b.graph.nodes.length;
  const { builder, gradients } = differentiate(
    b.graph,
    (more) => more.op('Mul', [inner, inner]),
    sources,
    'model',
  );
  expect(gradients.has('idle')).toBe(false);
  expect(b.graph.nodes).toHaveLength(nodeCount);
  sources
    .slice(0, 3)
    .forEach((source, index) => builder.output(`d${index}`, gradients.get(source)));
  const found = await runGraph(
    builder.graph,
    { x: floatTensor([1, 2]) },
    new Map([['w', Float32Array.of(3, 5)]]),
  );
  expectValues(found.d0.data, [18, 100]);
  expectValues(found.d1.data, [6, 40]);
  expectValues(found.d2.data, [6, 20]);
});

test('needs no rule for what only shapes, comparisons or other results depend on', async () => {
  const { builder, gradients } = backwardOf((b, x) => {
    b.op('Atan', [x]);
    const mask = b.op('Cast', [b.op('Greater', [b.op('Softsign', [x]), b.float(0)])], { to: 1 });
    return b.op('Mul', [x, mask]);
  });
  builder.output('dx', gradients.get('x'));
  expectValues((await runGraph(builder.graph, { x: floatTensor([-1, 2]) })).dx.data, [0, 1]);
});

test.each([
  [
    /operators Atan, Softsign\./,
    20,
    (b, x) => b.op('Atan', [b.op('Softsign', [b.op('Atan', [x])])]),
  ],
  [/Cast to a float type other than float32/, 20, (b, x) => b.op('Cast', [x], { to: 10 })],
  [/the input "x" of Clip/, 20, (b, x) => b.op('Clip', [b.float(1), x])],
  [/operator If\./, 20, (b) => b.op('If', [b.input('flag', 'bool')])],
  [/with Upsample at opset 9/, 9, (b, x) => b.op('Upsample', [x, x])],
  [/opset 6/, 6, (b, x) => b.op('Relu', [x])],
])('refuses with %s', async (message, opset, build) => {
  expect(await refusal(() => backwardOf(build, opset))).toMatch(message);
});

test("does not take another domain's operator for ONNX's own", async () => {
  const build = (b, x) => {
    const result = b.op('Gelu', [x]);
    b.graph.nodes[0].domain = 'com.example';
    return result;
  };
  expect(await refusal(() => backwardOf(build))).toMatch('com.example.Gelu');
});
