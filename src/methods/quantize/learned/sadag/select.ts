// With data: the few examples whose gradients add up to the direction of all.
import type { Context } from '../../../../compute/context';
import { matrixOf, multiply, type Matrix } from '../../../../compute/linalg';
import { allOf, sum } from '../../../../compute/numbers';
import { batchesOf, mixed, rowsIn } from '../../../../data/batches';
import type { Batch } from '../../../../data/types';
import type { Feeds, Value } from '../../../../graph/types';
import { formatInteger } from '../../../../protocol/format';
import type { Use } from '../../../model/types';
import { Profile } from '../../../training/profile';
import { batchesFrom, examplesOf } from '../../../training/trainee';
import type { Assignment } from '../course';
import { FEWEST_EXAMPLES, type Supply } from '../genie/supply';
import { Walk } from '../reconstruction';
import type { SadagParameters } from './index';

/** `products` are the inner products of all gradients. Gives each pick with the cosine that it brings the sum to. */
export function pickGreedily(
  { rows: pool, data: products }: Matrix,
  count: number,
): { at: number; cosine: number }[] {
  const withAll = allOf(pool).map((at) => sum(products.subarray(at * pool, (at + 1) * pool)));
  const [length, withChosen, open] = [
    Math.sqrt(sum(withAll)),
    new Float64Array(pool),
    new Set(allOf(pool)),
  ];
  let [along, squared] = [0, 0];
  return allOf(count).map(() => {
    const squaredWith = (at: number): number =>
      squared + 2 * withChosen[at] + products[at * pool + at];
    const [best] = [...open]
      .map((at) => ({
        at,
        cosine: (along + withAll[at]) / (Math.sqrt(squaredWith(at)) * length) || 0,
      }))
      .sort((a, b) => b.cosine - a.cosine);
    [along, squared] = [along + withAll[best.at], squaredWith(best.at)];
    withChosen.forEach((_, at) => (withChosen[at] += products[best.at * pool + at]));
    open.delete(best.at);
    return best;
  });
}

function rowsOf(batches: Batch[], found: Feeds[], value: Value): Matrix<Float32Array> {
  const width = found[0][value].shape[1];
  const data = Float32Array.from(
    batches.flatMap((batch, at) => [...rowsIn(batch, found[at][value], width).data]),
  );
  return matrixOf(data.length / width, width, data);
}

export async function pickedExamples(
  assignment: Assignment,
  last: Use,
  parameters: SadagParameters,
  context: Context,
): Promise<Supply> {
  const examples = examplesOf(assignment, FEWEST_EXAMPLES);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const size = Math.min(parameters.pool, examples.indices.length);
  const count = Math.min(parameters.samples, size);
  const multiplications = 2 * size * profile.multiplications(assignment.model.layers);
  return {
    profile,
    count,
    multiplications,
    async get({ draft, nearest, meter }) {
      meter.begin('Picking examples');
      const pool = await batchesFrom(examples, { ...parameters, samples: size }, assignment.seed);
      await nearest.putInto(draft, pool[0]);
      const quantized = await new Walk(draft, 'quantized', pool).peek([last.input, last.output]);
      const float = rowsOf(
        pool,
        await new Walk(draft, 'float', pool).peek([last.output]),
        last.output,
      );
      const [inputs, errors] = [last.input, last.output].map((value) =>
        rowsOf(pool, quantized, value),
      );
      errors.data.forEach((_, at) => (errors.data[at] -= float.data[at]));
      const products = await multiply(context, inputs, inputs, { transposeRight: true });
      const { data } = await multiply(context, errors, errors, { transposeRight: true });
      data.forEach((value, at) => (products.data[at] *= value));
      meter.record([], multiplications);

      const picks = pickGreedily(products, count);
      const all = pool.flatMap(({ indices }) => indices);
      const indices = picks.map(({ at }) => all[at]);
      draft.notes.push(
        `Learned from the ${formatInteger(count)} most telling of ${formatInteger(size)} examples.`,
      );
      draft.charts.push({
        kind: 'curve',
        title: 'How well the picks stand for all',
        caption: "The cosine of their summed gradient with the whole pool's.",
        x: { label: 'Examples picked', format: 'number', log: true },
        y: { label: 'Cosine', format: 'number' },
        series: [
          {
            label: 'Picked',
            style: 'line',
            points: picks.map(({ cosine }, at) => [at + 1, cosine]),
          },
        ],
      });
      const batches = await batchesOf(
        mixed({ ...examples, indices }, assignment.seed),
        parameters.batch_size,
      );
      return { batches, figures: { picked: indices } };
    },
  };
}
