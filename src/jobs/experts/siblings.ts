// The dense architectures that differ from a mixture of experts in their feed-forward layers alone.
import type { Checkpoint, ModelConfig } from '../../checkpoint/types';
import { InputError } from '../../protocol/errors';

export interface Sibling {
  modelType: string;
  /** How the names of its classes begin. */
  className: string;
  /** What it calls a feed-forward module, if not "mlp". */
  module?: string;
  /** The setting for the width of that module, if not "intermediate_size". */
  widthField?: string;
  /** Settings that it needs, mostly because the two differ in their defaults. */
  fields?(config: ModelConfig): ModelConfig;
  /** What the router's weights for a token sum to. Nothing where that depends on the token. */
  routerTotal(config: ModelConfig): number | undefined;
  /** It is the same architecture with no sparse layer, and so keeps the settings for them. */
  sameFamily?: boolean;
}

function oneIfNormalized(config: ModelConfig): number | undefined {
  return config.norm_topk_prob === true ? 1 : undefined;
}

function deepseek(modelType: string, className: string): Sibling {
  return {
    modelType,
    className,
    sameFamily: true,
    fields: (config) => ({ first_k_dense_replace: config.num_hidden_layers }),
    routerTotal: (config) =>
      modelType === 'deepseek_v3' && config.norm_topk_prob !== false
        ? Number(config.routed_scaling_factor ?? 2.5)
        : undefined,
  };
}

const SIBLINGS: Record<string, Sibling> = {
  mixtral: {
    modelType: 'mistral',
    className: 'Mistral',
    fields: (config) => ({
      ...(config.sliding_window === undefined && { sliding_window: null }),
      ...(config.rms_norm_eps === undefined && { rms_norm_eps: 1e-5 }),
      ...(!config.rope_theta && !config.rope_parameters && { rope_theta: 1e6 }),
    }),
    routerTotal: () => 1,
  },
  qwen2_moe: { modelType: 'qwen2', className: 'Qwen2', routerTotal: oneIfNormalized },
  qwen3_moe: {
    modelType: 'qwen3',
    className: 'Qwen3',
    fields: (config) => ({
      head_dim: config.head_dim ?? Number(config.hidden_size) / Number(config.num_attention_heads),
      ...(config.use_sliding_window === true && { max_window_layers: 0 }),
    }),
    routerTotal: oneIfNormalized,
  },
  granitemoe: { modelType: 'granite', className: 'Granite', routerTotal: () => 1 },
  flex_olmo: { modelType: 'olmo2', className: 'Olmo2', routerTotal: oneIfNormalized },
  deepseek_v2: deepseek('deepseek_v2', 'DeepseekV2'),
  deepseek_v3: deepseek('deepseek_v3', 'DeepseekV3'),
  deepseek: { modelType: 'llama', className: 'Llama', routerTotal: oneIfNormalized },
  switch_transformers: {
    modelType: 't5',
    className: 'T5',
    module: 'DenseReluDense',
    widthField: 'd_ff',
    fields: (config) => ({ feed_forward_proj: config.dense_act_fn ?? 'relu' }),
    routerTotal: () => undefined,
  },
};

const SPARSE_SETTING =
  /expert|router|moe_|sparse|topk|^(mlp_only_layers|first_k_dense_replace|aux_loss_alpha|seq_aux|scoring_func|qkv_bias)$/;
const CLASS_NAME = /^\w*?(?=For[A-Z]|(Encoder)?Model$)/;

export function siblingOf({ path, config, format }: Checkpoint): Sibling {
  const refusal = (problem: string): InputError =>
    new InputError(
      path,
      problem,
      `Leave out the output to get the report alone. Dense models can be made of ${Object.keys(SIBLINGS).join(', ')}.`,
    );
  const type = config?.model_type;
  if (format !== 'safetensors' || typeof type !== 'string')
    throw refusal('A dense model needs safetensors weights and a config.json with a model_type.');
  if (!Object.hasOwn(SIBLINGS, type))
    throw refusal(`No dense architecture is known that matches "${type}" in all but its experts.`);
  if (config?.qkv_bias === false)
    throw refusal('Its attention has no biases, which that of a dense Qwen2 always has.');
  return SIBLINGS[type];
}

/** What to change in the config. A setting that is undefined goes. */
export function denseFields(sibling: Sibling, config: ModelConfig, width: number): ModelConfig {
  const dropped = Object.keys(config).filter(
    (name) => name === 'auto_map' || (!sibling.sameFamily && SPARSE_SETTING.test(name)),
  );
  const classes = Array.isArray(config.architectures) ? config.architectures : undefined;
  return {
    ...Object.fromEntries(dropped.map((name) => [name, undefined])),
    model_type: sibling.modelType,
    architectures: classes?.map((name) => String(name).replace(CLASS_NAME, sibling.className)),
    [sibling.widthField ?? 'intermediate_size']: width,
    ...sibling.fields?.(config),
  };
}
