// The examples that a quantization calibrates on.
import { batchesOf, type Examples } from '../../data/batches';
import { spread } from '../../evaluate/samples';
import type { Example } from '../../methods/quantize/model/draft';

/** So many of the examples if a count is given, or else as many as `usual` allows. */
export async function thinOut(
  examples: Examples,
  count: number | undefined,
  usual: { examples: number; texts: number; tokens: number },
): Promise<Examples> {
  const [first] =
    count === undefined
      ? await batchesOf({ ...examples, indices: examples.indices.slice(0, 1) })
      : [];
  const tokens = first?.lengths?.[0];
  const fitting = tokens ? Math.min(usual.texts, Math.ceil(usual.tokens / tokens)) : usual.examples;
  return {
    ...examples,
    indices: spread(examples.indices, count ?? fitting),
  };
}

/** A method that fits a layer's inputs needs several times as many tokens as the layer is wide. */
const USUAL_CALIBRATION = { examples: 64, texts: 256, tokens: 16_384 };

export async function calibrationExamples(
  all: Examples,
  count: number | undefined,
): Promise<Example[]> {
  const batches = await batchesOf(await thinOut(all, count, USUAL_CALIBRATION), 1);
  return batches.map(({ feeds, indices }) => ({ feeds, label: all.data.describe(indices[0]) }));
}
