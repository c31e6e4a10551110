// What compressed-tensors can hold, and the `quantization_config` that tells loaders about it.
import { groupBy } from '../../../analysis/modules';
import { inputEmbedding, mayBeTied } from '../../../checkpoint/names';
import type { Checkpoint } from '../../../checkpoint/types';
import type { Layer, Model, PlannedLayer } from '../../../methods/quantize/model/types';

/** Output layers that a loader ties to the embedding, so the file need not have them. */
const TIED_HEADS = [
  'lm_head',
  're:.*lm_head\\.decoder$',
  're:.*predictions\\.decoder$',
  'vocab_projector',
];

export function whyNotCompressed(checkpoint: Checkpoint, layer: Layer): string | undefined {
  const tensor = checkpoint.byName.get(layer.name);
  if (layer.kind === 'convolution') return 'kept, since compressed-tensors holds no convolutions';
  if (layer.axis !== 0) return "kept, since compressed-tensors does not hold GPT-2's Conv1D";
  if (!layer.name.endsWith('.weight'))
    return 'kept, since compressed-tensors holds only the weights of modules';
  if (layer.kind === 'embedding')
    return 'kept, since loaders of compressed-tensors expect float embeddings';
  if (
    tensor &&
    checkpoint.config?.tie_word_embeddings !== false &&
    mayBeTied(tensor, inputEmbedding(checkpoint))
  )
    return 'kept, since loaders tie it to the embedding';
  return undefined;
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
  const quantized = new Set(layers.map(({ module }) => module));
  const kept = all
    .filter(({ kind, module }) => kind === 'linear' && !quantized.has(module))
    .map(({ module }) => module);
  const format = 'pack-quantized';
  return {
    quant_method: 'compressed-tensors',
    format,
    quantization_status: 'compressed',
    config_groups: Object.fromEntries(
      groups.map((group, index) => [
        `group_${index}`,
        {
          targets: index === 0 ? ['Linear'] : group.map(({ module }) => module),
          weights: weightsEntry(group[0]),
          input_activations: null,
          format,
        },
      ]),
    ),
    ignore: [...new Set([...kept, ...TIED_HEADS.filter((name) => !quantized.has(name))])],
  };
}
