import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { elementCount } from '../../src/compute/dtypes';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { buildNetwork } from '../../src/graph/families';
import { importOnnx } from '../../src/graph/importOnnx';
import { loadWeights } from '../../src/graph/weights';
import { CancelledError } from '../../src/protocol/errors';
import { checkDifferentiable, fisherValues } from '../../src/train/fisher';
import { mapValues, open, tensorsOf } from '../families/cases';
import { context, refusal } from '../support/engine';
import { expectValues, noise, total } from '../support/numbers';
import { scratch, writeFile } from '../support/scratch';
import { references, unpacked } from './support';

const KEPT_PER_TENSOR = 23;

/** Examples without values are consecutive stretches of noise. */
function datasetOf(examples) {
  const feed = ({ shape, values }, index) => {
    const count = elementCount(shape);
    return values
      ? intTensor(values, shape)
      : floatTensor(noise(count * (index + 1), 2).slice(-count), shape);
  };
  const batches = (indices) =>
    indices.map((index) => ({
      indices: [index],
      feeds: mapValues(examples[index].inputs, (input) => feed(input, index)),
      labels: Int32Array.from(examples[index].labels),
    }));
  return { path: 'examples', batches };
}

async function expectFisher(network, checkpoint, { examples, fisher }) {
  const weights = loadWeights(network.graph, checkpoint);
  const values = await fisherValues(
    network,
    weights,
    datasetOf(examples),
    [...examples.keys()],
    context,
  );
  expect([...values.keys()]).toEqual([...weights.keys()]);
  // A key's bias has a true gradient of 0, so both sides hold only rounding noise there.
  const floor = 1e-10 * Math.max(...Object.values(fisher).map(([sum]) => sum));
  for (const [name, [sum, ...kept]] of Object.entries<number[]>(fisher)) {
    // A graph leaves out the tensors that its head does not use.
    const found = values.get(name) ?? new Float32Array(checkpoint.byName.get(name).count);
    const stride = Math.ceil(found.length / KEPT_PER_TENSOR) | 1;
    expect(Math.abs(total(found) - sum), name).toBeLessThanOrEqual(1e-3 * sum + floor);
    expectValues(
      found.filter((_, index) => index % stride === 0),
      kept,
      1e-3 * Math.max(...kept) + floor,
    );
  }
}

describe("Fisher values are PyTorch's", () => {
  test.each(Object.keys(references.built))('%s', async (name) => {
    const reference = references.built[name];
    const checkpoint = await open(tensorsOf(reference), reference.config);
    await expectFisher(buildNetwork(checkpoint), checkpoint, reference);
  });

  test.each(Object.keys(references.exported))('%s as an ONNX export', async (name) => {
    const checkpoint = await openCheckpoint(
      writeFile(join(scratch(), 'model.onnx'), unpacked(`${name}.onnx`)),
    );
    const task = name.endsWith('Classification') ? 'classification' : 'language_model';
    await expectFisher(
      { graph: importOnnx(checkpoint), task },
      checkpoint,
      references.exported[name],
    );
  });
});

describe('a linear classifier', () => {
  const [WIDTH, CLASSES, SIZE] = [33_000, 8, 19];
  const examples = Array.from({ length: SIZE }, (_, index) => ({
    inputs: { x: { shape: [1, WIDTH] } },
    labels: [index % CLASSES],
  }));
  const weights = new Map([
    ['w', new Float32Array(WIDTH * CLASSES)],
    ['idle', new Float32Array([1, 2])],
  ]);

  function networkWith(activation = 'Identity') {
    const builder = new GraphBuilder();
    builder.weight('idle', [2]);
    const product = builder.op('MatMul', [
      builder.input('x', 'float32'),
      builder.weight('w', [WIDTH, CLASSES]),
    ]);
    builder.output('logits', builder.op(activation, [product]));
    return { graph: builder.graph, task: 'classification' };
  }

  const compute = (how = {}, indices = [...examples.keys()], values = weights) =>
    fisherValues(networkWith(), values, datasetOf(examples), indices, { ...context, ...how });

  test('has the closed form, over more examples and weights than are taken at once', async () => {
    const x = noise(WIDTH * SIZE, 2);
    const expected = weights.get('w').map((_, at) => {
      const error = ({ labels }) => Number(labels[0] === at % CLASSES) - 1 / CLASSES;
      return (
        total(
          examples.map(
            (example, index) => (x[index * WIDTH + Math.floor(at / CLASSES)] * error(example)) ** 2,
          ),
        ) / SIZE
      );
    });
    const values = await compute();
    expectValues(values.get('w'), expected, 1e-6);
    expectValues(values.get('idle'), [0, 0]);
  });

  test('reports its stage, and stops when cancelled', async () => {
    const controller = new AbortController();
    const onProgress = ({ stage }) => stage === 'Fisher values' && controller.abort();
    await expect(compute({ signal: controller.signal, onProgress })).rejects.toThrow(
      CancelledError,
    );
  });

  test('is refused where it cannot give values', async () => {
    expect(await refusal(() => checkDifferentiable(networkWith('Softsign'), 'a.onnx'))).toMatch(
      /^a\.onnx: .*operator Softsign\./,
    );
    expect(
      await refusal(() => checkDifferentiable({ ...networkWith(), task: 'features' }, 'a')),
    ).toMatch('no head');
    expect(await refusal(compute({}, []))).toMatch('no examples');
    expect(
      await refusal(compute({}, [0], new Map([['w', weights.get('w').with(0, NaN)]]))),
    ).toMatch('"w" is not finite');
  });
});
