import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readSample } from '../../src/checkpoint/sample';
import { floatsOf } from '../../src/graph/weights';
import { openModel } from '../../src/jobs/models';
import { merge, stepOf } from '../support/engine';
import { expectValues, noise } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import { adapterFolder, matrix, product } from './support';

const turned = ({ values, shape: [rows, columns] }) =>
  tensor(
    values.map((_, at) => values[(at % rows) * columns + Math.floor(at / rows)]),
    [columns, rows],
  );

test.each([
  { rows: 301, columns: 229, embedding: false, dora: false },
  { rows: 301, columns: 229, embedding: true, dora: false },
  { rows: 301, columns: 229, embedding: false, dora: true },
  { rows: 301, columns: 229, embedding: true, dora: true },
  { rows: 2, columns: 66_001, embedding: false, dora: true },
  { rows: 70_000, columns: 1, embedding: true, dora: false },
])(
  'any span of %o is the naive product, to the bit however it is cut',
  async ({ rows, columns, embedding, dora }) => {
    const [weight, left, right] = [
      matrix(rows, columns, 1),
      matrix(rows, 3, 2),
      matrix(3, columns, 3),
    ];
    const lengths = noise(embedding ? columns : rows, 4).map((value) => value + 20);
    const factors = embedding
      ? { 'w.lora_embedding_A': turned(left), 'w.lora_embedding_B': turned(right) }
      : { 'w.lora_A.weight': right, 'w.lora_B.weight': left };
    const adapter = adapterFolder(
      { ...factors, ...(dora && { 'w.lora_magnitude_vector': tensor(lengths) }) },
      { r: 3, lora_alpha: 6, use_dora: dora },
    );
    const source = (
      await openModel(`${modelFile({ 'w.weight': weight })}+${adapter}`)
    ).tensors[0].source();

    const sums = product(left, right).map((value, at) => weight.values[at] + 2 * value);
    const channelOf = (at) => (embedding ? at % columns : Math.floor(at / columns));
    const squares = new Float64Array(lengths.length);
    sums.forEach((value, at) => (squares[channelOf(at)] += value ** 2));
    const expected = dora
      ? sums.map(
          (value, at) => (value * lengths[channelOf(at)]) / Math.sqrt(squares[channelOf(at)]),
        )
      : sums;
    const all = floatsOf(source);
    expectValues(all, expected, 5e-6);
    fc.assert(
      fc.property(fc.nat(source.count - 1), fc.integer({ min: 1, max: 900 }), (start, count) =>
        expectValues(readSample(source, [{ start, count }]), all.subarray(start, start + count)),
      ),
      { seed: 7, numRuns: 15 },
    );
  },
);

test.each(['task_arithmetic', 'ties'])(
  '%s sees changes that bfloat16 would round away',
  async (method) => {
    const ones = (rows, columns, dtype = 'F32', value = 1) =>
      tensor(new Float32Array(rows * columns).fill(value), [rows, columns], dtype);
    const base = modelFile({ 'w.weight': ones(4, 8, 'BF16'), 'norm.weight': ones(1, 8, 'BF16') });
    const adapter = adapterFolder(
      {
        'w.lora_A.weight': ones(1, 8),
        'w.lora_B.weight': ones(4, 1),
        'norm.weight': ones(1, 8, 'F32', 1 + 2 ** -10),
      },
      { r: 1, lora_alpha: 2 ** -10, modules_to_save: ['norm'] },
    );
    const { tensors } = await merge(
      stepOf(method, base, [adapter], { lambda: 16, ...(method === 'ties' && { density: 1 }) }),
    );
    for (const { dtype, values } of Object.values(tensors)) {
      expect(dtype).toBe('BF16');
      expect([...new Set(values)]).toEqual([1 + 2 ** -6]);
    }
  },
);
