// What compressed-tensors can hold, and the `quantization_config` that tells loaders about it.
import { groupBy } from '../../../analysis/modules';
import { inputEmbedding, mayBeTied } from '../../../checkpoint/names';
import type { Checkpoint } from '../../../checkpoint/types';
import type { Layer, Model } from '../../../methods/model/types';
import type { PlannedLayer } from '../../../methods/quantize/model/types';

/** Output layers that a loader ties to the embedding, so the file need not have them. */
const TIED_HEADS = [
  'lm_head',
  're:.*lm_head\\.decoder$',
  're:.*predictions\\.decoder$',
  'vocab_projector',
];

const VIT_MODULES: Record<string, string> = {
  'attention.attention.query': 'attention.q_proj',
  'attention.attention.key': 'attention.k_proj',
  'attention.attention.value': 'attention.v_proj',
  'attention.output.dense': 'attention.o_proj',
  'intermediate.dense': 'mlp.fc1',
  'output.dense': 'mlp.fc2',
};

export function whyNotCompressed(checkpoint: Checkpoint, layer: Layer): string | undefined {
  const tensor = checkpoint.byName.get(layer.name);
  if (layer.kind === 'convolution') return 'kept, since compressed-tensors holds no convolutions';
  if (layer.axis !== 0) return "kept, since compressed-tensors does not hold GPT-2's Conv1D";
  if (!layer.name.endsWith('.weight'))
    return 'kept, since compressed-tensors holds only the weights of modules';
  // The format has a place for embeddings, but transformers fails to load them from it.
  if (layer.kind === 'embedding') return 'kept, since transformers loads only float embeddings';
  if (/\.(gate|router)$/.test(layer.module)) return 'kept, since loaders read a router as floats';
  // Loaders also rename output layers, to lm_head.
  const mayTie = checkpoint.config?.tie_word_embeddings !== false || layer.module !== 'lm_head';
  return tensor && mayTie && mayBeTied(tensor, inputEmbedding(checkpoint))
    ? 'kept, since loaders may tie it to the embedding'
    : undefined;
}

/** A loader matches targets against its own modules' names, and transformers 5 renames those of ViT. */
function namesOf({ module }: Layer): string[] {
  const [, stem, index, part] = /^(.*)encoder\.layer\.(\d+)\.(.+)$/.exec(module) ?? [];
  const isVit = /^(vit|deit|beit)\.$/.test(stem) && Object.hasOwn(VIT_MODULES, part);
  return isVit ? [module, `${stem}layers.${index}.${VIT_MODULES[part]}`] : [module];
}

function weightsEntry({ settings }: PlannedLayer): Record<string, unknown> {
  const { bits, symmetric, granularity, group_size: groupSize } = settings;
  return {
    num_bits: bits,
    type: 'int',
    symmetric,
    strategy: granularity,
    group_size: granularity === 'group' ? groupSize : null,
    dynamic: false,
  };
}

export function compressionConfig(
  { layers: all }: Model,
  layers: PlannedLayer[],
): Record<string, unknown> {
  const groups = [...groupBy(layers, (layer) => JSON.stringify(weightsEntry(layer))).values()].sort(
    (a, b) => b.length - a.length,
  );
  // By class where it can, which holds however a loader names its modules. A name overrides a class.
  const [commonest] = groups;
  const quantized = new Set(layers.map(({ module }) => module));
  const kept = all
    .filter(({ kind, module }) => kind === 'linear' && !quantized.has(module))
    .flatMap(namesOf);
  const format = 'pack-quantized';
  return {
    quant_method: 'compressed-tensors',
    format,
    quantization_status: 'compressed',
    config_groups: Object.fromEntries(
      groups.map((group, index) => [
        `group_${index}`,
        {
          targets: group === commonest ? ['Linear'] : group.flatMap(namesOf),
          weights: weightsEntry(group[0]),
          input_activations: null,
          format,
        },
      ]),
    ),
    ignore: [...new Set([...kept, ...TIED_HEADS.filter((name) => !quantized.has(name))])],
  };
}
