// Which tensors of a model have a row per token.
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { formatInteger, formatShape } from '../../protocol/format';
import { isRecord } from '../files';
import { inputEmbedding } from '../names';
import type { Checkpoint, ModelConfig, Tensor } from '../types';

export interface VocabularyTensor {
  tensor: Tensor;
  axis: number;
}

export interface VocabularyTensors {
  rows: number;
  embedding: Tensor;
  /** By a role that is the same in all models of a kind, whatever their prefixes. */
  byRole: Map<string, VocabularyTensor>;
}

export const EMBEDDING_ROLE = 'embedding';

const OTHER_EMBEDDING = /(^|\.)(embeddings?|embed|tok_emb|tokens_embed)\.weight$/;
const HEAD =
  /(?:^|\.)((?:lm_head(?:\.decoder|\.linear)?|predictions(?:\.decoder)?|vocab_projector|embed_out|output_layer|proj_out|generator_lm_head|(?:en|de)coder\.embed_tokens|^output|^layers\.\d+\.linear)\.(?:weight|bias)|final_logits_bias)$/;
const IN_A_LAYER = /(^|\.)\d+\./;

/** Whether a size means something else in this model too, such as its number of positions. */
function isOtherSize(config: ModelConfig, size: number): boolean {
  return Object.entries(config).some(([key, value]) =>
    isRecord(value) ? isOtherSize(value, size) : value === size && !/vocab|_token_/.test(key),
  );
}

export function vocabularyTensors(model: Checkpoint): VocabularyTensors {
  const { path, tensors, config } = model;
  const embedding =
    inputEmbedding(model) ??
    tensors.find(({ name, shape }) => shape.length === 2 && OTHER_EMBEDDING.test(name));
  if (!embedding) {
    throw new InputError(
      path,
      'It has no token embedding, so its rows cannot be matched by token.',
      'Take the tokenizer settings out of the recipe.',
    );
  }
  const [rows, width] = embedding.shape;
  const sizeTells = config !== undefined && rows !== width && !isOtherSize(config, rows);
  const byRole = new Map([[EMBEDDING_ROLE, { tensor: embedding, axis: 0 }]]);
  for (const tensor of tensors) {
    if (tensor === embedding || !isFloat(tensor.dtype)) continue;
    const { modulePath, shape } = tensor;
    const axis = shape.indexOf(rows);
    const known = HEAD.exec(modulePath)?.[1];
    if (known === 'lm_head.weight' && axis < 0) {
      throw new InputError(
        path,
        `"${tensor.name}" is ${formatShape(shape)}, but the embedding has ${formatInteger(rows)} rows.`,
        'Rows can only be matched by token where the two have the same vocabulary.',
      );
    }
    if (axis < 0 || !(known ?? (sizeTells && !IN_A_LAYER.test(modulePath)))) continue;
    const role = known ?? modulePath.split('.').slice(-2).join('.');
    byRole.set(byRole.has(role) ? tensor.name : role, { tensor, axis });
  }
  return { rows, embedding, byRole };
}
