// Which model runs under which head, and which pairs are refused.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { context, mergeInto, refusal, stepOf } from '../support/engine';
import { readSafetensors, writeSafetensors } from '../support/safetensors';
import { readJson, root, scratch, writeFile } from '../support/scratch';

const [base, expert] = ['base', 'noisy'].map((name) => join(root, 'media', 'sample', name));
const evaluate = async (model, against) =>
  (await evaluateModel({ model, against, data: expert, parameters: { samples: 100 } }, context))
    .tasks[0];

function altered(model, file, change) {
  const folder = join(scratch(), 'altered');
  cpSync(model, folder, { recursive: true });
  const path = join(folder, file);
  if (file.endsWith('.json')) writeFile(path, JSON.stringify(change(readJson(path))));
  else writeSafetensors(path, change(readSafetensors(path).tensors));
  return folder;
}

const withHead = (model, change) =>
  altered(model, 'model.safetensors', (tensors) =>
    Object.fromEntries(
      Object.entries(tensors).flatMap(([name, tensor]) =>
        name.startsWith('classifier') ? change(name, tensor) : [[name, tensor]],
      ),
    ),
  );

test.each(['merged', 'merged.safetensors'])(
  "%s runs under the head that the merge kept for the expert, not the base's",
  async (out) => {
    const useless = withHead(base, (name, tensor) => [
      [name, { ...tensor, values: tensor.values.map(() => 0) }],
    ]);
    const { output } = await mergeInto(
      join(scratch(), out),
      stepOf('ties', useless, [expert], { heads: 'classifier' }),
    );
    expect(await evaluate(output, expert)).toMatchObject({ delta: 0, agreement: 1 });
  },
);

test("a single file with no config runs in the reference's graph", async () => {
  const { output } = await mergeInto(
    join(scratch(), 'merged.safetensors'),
    stepOf('linear', undefined, [base]),
  );
  expect(await evaluate(output, expert)).toEqual(await evaluate(base, expert));
});

test("a body with no head runs under the other's, on either side", async () => {
  const body = withHead(base, () => []);
  const [forward, backward] = [await evaluate(body, expert), await evaluate(expert, body)];
  expect(backward).toMatchObject({
    metric: 'accuracy',
    result: forward.expert,
    expert: forward.result,
  });
  expect(forward.result).toBeLessThan(forward.expert);
});

test('models that read images or name classes differently are not compared', async () => {
  const brighter = altered(expert, 'preprocessor_config.json', (settings) => ({
    ...settings,
    image_mean: [0.1],
  }));
  expect(await refusal(evaluate(brighter, expert))).toMatch(/preprocessing \(image_mean\)/);
  const reversed = altered(expert, 'config.json', (config) => ({
    ...config,
    id2label: { ...Object.values(config.id2label).reverse() },
  }));
  expect(await refusal(evaluate(reversed, expert))).toMatch(/order of classes/);
});
