// What kind of module a tensor belongs to in transformers, going by its name and shape.
import { CLASSIFIER_MODULES } from '../../checkpoint/lora/config';
import { inputEmbedding, isOutputEmbedding } from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';

const HEADS = [...CLASSIFIER_MODULES, 'qa_outputs'];

/** Tables, which models often index or slice themselves, and routers, which are no Linear. */
const NOT_A_LAYER =
  /(^|\.)(wpe|wte|shared|gate|router|relative_attention_bias|[^.]*(embed|_emb)[^.]*)\.weight$/i;
const HAS_GROUPS = /resnext|regnet|group|cardinality/i;

export function moduleOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf('.')));
}

/** PEFT expects an adapter for a task to hold the whole of these modules. */
export function isHead(name: string): boolean {
  return HEADS.includes(name.split('.')[0]);
}

export function nameInMemory({ byName, config }: Checkpoint, { name }: Tensor): string {
  const modern = name
    .replace(/(?<=LayerNorm)\.gamma$/, '.weight')
    .replace(/(?<=LayerNorm)\.beta$/, '.bias');
  // GPT-2 and its fine-tunes are often stored without the prefix of the class that loads them.
  const lacksPrefix =
    byName.has('wte.weight') && /LMHead|For[A-Z]/.test(String(config?.architectures));
  return lacksPrefix && !isHead(name) && !isOutputEmbedding(name)
    ? `transformer.${modern}`
    : modern;
}

/** The kind of module that PEFT would give factors; undefined for any other tensor. */
export function layerKindOf(
  model: Checkpoint,
  tensor: Tensor,
): 'embedding' | 'linear' | 'convolution' | undefined {
  const { name, shape } = tensor;
  if (shape.length < 2 || !name.endsWith('.weight') || isHead(name)) return undefined;
  if (tensor === inputEmbedding(model)) return 'embedding';
  if (shape.length === 2)
    return NOT_A_LAYER.test(name) && !isOutputEmbedding(name) ? undefined : 'linear';
  // PEFT cannot merge a convolution in groups, and a weight's shape does not show them.
  const isPlain =
    shape.length === 4 && shape[1] > 1 && !HAS_GROUPS.test(JSON.stringify(model.config ?? {}));
  return isPlain ? 'convolution' : undefined;
}
