// Which tensors a matrix method takes as matrices, and which way round.
import type { TensorFacts } from '../define';

export type PlacedShape = Pick<TensorFacts, 'name' | 'modulePath' | 'shape' | 'channelAxis'>;

/** y = W x, for a W of `outputs` rows and `inputs` columns. */
export interface Sides {
  outputs: number;
  inputs: number;
}

const LOOKUP_TABLE =
  /(^|\.)(\w*emb(ed(ding)?s?)?(_table)?|embed_(tokens\w*|positions|in)|wte|wpe|shared|relative_attention_bias|\w*position_bias_table|rel_pos_[hw])(\.weight)?$/i;
/** Often a stored copy of the input embedding, with which it has to stay equal. */
const VOCABULARY_OUTPUT =
  /((^|\.)(\w*lm_head(\.decoder)?|predictions\.decoder|vocab_projector|embed_out|output_projection)|^(output|proj_out))\.weight$/;

/** A single row or column is a vector, however it is stored. */
export function sidesOf({ shape, channelAxis }: PlacedShape): Sides | undefined {
  if (shape.length !== 2 || Math.min(...shape) < 2) return undefined;
  const [outputs, inputs] = channelAxis === 1 ? shape.toReversed() : shape;
  return { outputs, inputs };
}

/** A row for each token or position, whether the model looks rows up or scores them. */
export function isEmbedding({ modulePath }: PlacedShape): boolean {
  return LOOKUP_TABLE.test(modulePath) || VOCABULARY_OUTPUT.test(modulePath);
}

const ALWAYS_DRAWN_SIDE = 128;
const DRAWN_LAYER_STEP = 4;

/** Spectra cost time and memory and only one is shown, so most layers take none. */
export function mayBeDrawn({ modulePath, shape }: PlacedShape): boolean {
  const numbers = modulePath.split('.').filter((part) => /^\d+$/.test(part));
  return (
    Math.min(...shape) <= ALWAYS_DRAWN_SIDE ||
    numbers.every((number) => Number(number) % DRAWN_LAYER_STEP === 0)
  );
}
