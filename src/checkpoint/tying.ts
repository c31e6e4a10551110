// Whether a language model's output layer is its embedding.
import { haveSameBytes } from './copy';
import { inputEmbedding, mayBeTied } from './names';
import type { Checkpoint, Tensor } from './types';

export const OUTPUT_HEAD = /(^|\.)(lm_head|embed_out)\.weight$/;

export function headOf({ tensors }: Checkpoint): Tensor | undefined {
  return tensors.find(({ name }) => OUTPUT_HEAD.test(name));
}

export function ownHeadOf(model: Checkpoint): Tensor | undefined {
  const [head, embedding] = [headOf(model), inputEmbedding(model)];
  return head && mayBeTied(head, embedding) && !haveSameBytes(head, embedding) ? head : undefined;
}

/** Its head is absent, or a copy of the embedding. */
export function isTied(model: Checkpoint): boolean {
  return (
    inputEmbedding(model) !== undefined &&
    !ownHeadOf(model) &&
    model.config?.tie_word_embeddings !== false
  );
}
