// Whether an expert really started from the base.
import { readSample, sampleSpans } from '../../checkpoint/sample';
import { inputEmbedding } from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { readVocabulary } from '../../checkpoint/vocabulary';
import { InputError } from '../../protocol/errors';
import { formatInteger } from '../../protocol/format';
import type { MergeOptions } from './options';

const TENSORS_SAMPLED = 7;
const SAMPLE_SIZE = 4096;

/** Fine-tunes stay above 0.9; separately trained models are near 0. */
export const UNRELATED_BELOW = 0.5;

/** The median cosine over samples of the largest tensors; null where that says nothing. */
export function similarity(pairs: [Tensor, Tensor][]): number | null {
  const cosines = pairs
    .toSorted((a, b) => b[0].count - a[0].count)
    .slice(0, TENSORS_SAMPLED)
    .filter(
      ([tensor], _, [[largest]]) =>
        tensor.count * 100 >= largest.count || tensor.count >= SAMPLE_SIZE,
    )
    .map((pair) => {
      const spans = sampleSpans(Math.min(pair[0].count, pair[1].count), SAMPLE_SIZE);
      const [a, b] = pair.map((tensor) => readSample(tensor.source(), spans));
      const dot = (left: Float32Array, right: Float32Array): number =>
        left.reduce((total, value, at) => total + value * right[at], 0);
      return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
    })
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  return cosines[(cosines.length - 1) >> 1] ?? null;
}

/** Where two tokenizers first give a row to different tokens; undefined unless both are there. */
function compareTokenizers(
  base: Checkpoint,
  expert: Checkpoint,
  rows: number,
): { clash?: string } | undefined {
  const [ours, theirs] =
    base.folder === expert.folder ? [] : [readVocabulary(base), readVocabulary(expert)];
  if (!ours || !theirs) return undefined;
  let clash: string | undefined;
  let clashes = 0;
  for (let row = 0; row < rows; row++) {
    if (ours[row] === undefined || theirs[row] === undefined || ours[row] === theirs[row]) continue;
    clash ??= `row ${row} is ${JSON.stringify(theirs[row])} in one and ${JSON.stringify(ours[row])} in the other`;
    clashes++;
  }
  // Fine-tunes often give a few reserved tokens new names.
  return clashes > rows / 100 ? { clash } : {};
}

/** Refuses unless the smaller vocabulary is the start of the larger; else says what will be done. */
export function reconcileVocabulary(
  base: Checkpoint,
  expert: Checkpoint,
  name: string,
  [baseRows, expertRows]: [number, number],
  policy: MergeOptions['vocabulary'],
): string {
  const [ours, theirs] = [inputEmbedding(base), inputEmbedding(expert)];
  const sizes = `"${theirs?.name}" has a vocabulary of ${formatInteger(expertRows)} rows, and the base's has ${formatInteger(baseRows)}`;
  if (policy === 'refuse') {
    throw new InputError(
      expert.path,
      `${sizes}.`,
      'Set vocabulary=base to merge the rows that both have.',
    );
  }
  const tokenizers = compareTokenizers(base, expert, Math.min(baseRows, expertRows));
  const unrelated =
    !tokenizers && ours && theirs && (similarity([[ours, theirs]]) ?? 1) < UNRELATED_BELOW;
  if (tokenizers?.clash || unrelated) {
    const evidence = tokenizers?.clash
      ? `The tokenizers disagree: ${tokenizers.clash}.`
      : 'The rows that both have are unrelated.';
    throw new InputError(
      expert.path,
      `${sizes}. ${evidence}`,
      'If it was fine-tuned from this base, match the rows by token with a tokenizer section in a recipe.',
    );
  }
  const difference = formatInteger(Math.abs(expertRows - baseRows));
  const outcome =
    expertRows > baseRows
      ? `its ${difference} extra rows are kept with its head`
      : `the ${difference} rows it lacks count as unchanged`;
  return `${name}: ${sizes}. The output keeps the base's vocabulary (vocabulary=base), and ${outcome}.`;
}
