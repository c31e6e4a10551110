import { isFile, isRecord, readJsonObject, readText } from './files';
import { inputEmbedding } from './names';
import { sideFile } from './sideFile';
import type { Checkpoint, Tensor } from './types';

/** The model's tokens by row, if a tokenizer lies beside it. */
export function readVocabulary(model: Checkpoint): string[] | undefined {
  const [full, list, map] = ['tokenizer.json', 'vocab.txt', 'vocab.json'].map((name) =>
    sideFile(model, name),
  );
  if (isFile(full)) {
    const { model: splitter, added_tokens: added } = readJsonObject(full);
    const tokens = tokensOf(isRecord(splitter) ? splitter.vocab : undefined);
    for (const token of Array.isArray(added) ? added.filter(isRecord) : []) {
      if (typeof token.id === 'number') tokens[token.id] = String(token.content);
    }
    return tokens;
  }
  if (isFile(list))
    return readText(list)
      .replace(/\r?\n$/, '')
      .split(/\r?\n/);
  return isFile(map) ? tokensOf(readJsonObject(map)) : undefined;
}

/** Unigram tokenizers list [token, score] in order; the others map each token to its row. */
function tokensOf(vocabulary: unknown): string[] {
  if (Array.isArray(vocabulary))
    return vocabulary.map((entry) => String(Array.isArray(entry) ? entry[0] : entry));
  const tokens: string[] = [];
  for (const [token, row] of Object.entries(isRecord(vocabulary) ? vocabulary : {})) {
    if (typeof row === 'number') tokens[row] = token;
  }
  return tokens;
}

/** The two models' vocabulary sizes, if they differ. */
export function unequalVocabularies(a: Checkpoint, b: Checkpoint): [number, number] | undefined {
  const [ours, theirs] = [inputEmbedding(a)?.shape[0], inputEmbedding(b)?.shape[0]];
  return ours && theirs && ours !== theirs ? [ours, theirs] : undefined;
}

/** Whether two tensors have one row per token of these vocabularies, and are otherwise alike. */
export function differByVocabulary(
  a: Tensor,
  b: Tensor,
  sizes: [number, number] | undefined,
): boolean {
  const rowOf = ({ shape }: Tensor): string => shape.slice(1).join();
  return (
    sizes !== undefined &&
    a.shape[0] === sizes[0] &&
    b.shape[0] === sizes[1] &&
    rowOf(a) === rowOf(b)
  );
}
