// The recipes that both tools run, in mergekit's form. Each is run on every family.
export const FAMILIES = ['llama', 'gpt2'];

/** The words that filters go by differ between the families. */
const PARTS = {
  llama: { attention: 'self_attn', output: 'down_proj', embedding: 'embed_tokens' },
  gpt2: { attention: 'attn', output: 'mlp.c_proj', embedding: 'wte' },
};

const TEMPLATE = "{% for message in messages %}<s>{{ message['content'] }}</s>{% endfor %}";

function casesOf(family) {
  const { attention, output, embedding } = PARTS[family];
  const [base, a, b, c, chat, tools] = ['base', 'a', 'b', 'c', 'chat', 'tools'].map(
    (name) => `${family}/${name}`,
  );
  const adapted = (model) => `${model}+${family}/adapter`;
  const source = (model, from, to, parameters) => ({ model, layer_range: [from, to], parameters });
  const filter = (part, value) => ({ filter: part, value });

  /** `own` has a list for each parameter, with a value for each model. */
  const listing = (paths, own = {}) =>
    paths.map((model, at) => {
      const entries = Object.entries(own).map(([name, values]) => [name, values[at]]);
      return { model, parameters: entries.length > 0 ? Object.fromEntries(entries) : undefined };
    });
  const plain = (method, models, parameters, rest) => ({
    merge_method: method,
    models,
    parameters,
    dtype: 'float32',
    ...rest,
  });
  const onBase = (method, models, parameters, rest) =>
    plain(method, models, parameters, { base_model: base, ...rest });
  const sliced = (method, slices, parameters, rest) =>
    plain(method, undefined, parameters, { slices, ...rest });

  const weight = [0.61, 0.37, 0.83];
  const three = listing([a, b, c]);
  const weighted = listing([a, b, c], { weight });
  const trimmed = listing([a, b, c], { weight, density: [0.3, 0.55, 0.8] });
  const banded = listing([a, b, c], { weight, density: [0.5, 0.7, 0.9], gamma: [0.02, 0.1, 0.2] });
  const pair = listing([a, b], { weight });
  const added = listing([chat, tools, a], { weight });
  const one = listing([a], { weight: [1] });
  const curves = [
    filter(attention, [0, 0.5, 0.3, 0.7, 1]),
    filter('mlp', [1, 0.5, 0.7, 0.3, 0]),
    { value: 0.5 },
  ];

  const methods = {
    linear: plain('linear', weighted),
    linear_unnormalized: plain('linear', weighted, { normalize: false }),
    linear_with_base: onBase('linear', listing([a, base, c], { weight })),
    task_arithmetic: onBase('task_arithmetic', weighted),
    task_arithmetic_options: onBase(
      'task_arithmetic',
      listing([a, b, c], { weight: [0.9, -0.4, 0.7] }),
      { normalize: true, lambda: 0.7 },
    ),
    ties: onBase('ties', trimmed),
    ties_options: onBase('ties', trimmed, { normalize: false, lambda: 1.3, int8_mask: true }),
    ties_rescaled: onBase('ties', trimmed, { rescale: true }),
    ties_negative_weight: onBase('ties', listing([a, b], { weight: [1.13, -0.37] }), {
      density: 0.6,
    }),
    breadcrumbs: onBase('breadcrumbs', trimmed),
    breadcrumbs_options: onBase('breadcrumbs', banded, { normalize: true, rescale: true }),
    breadcrumbs_ties: onBase('breadcrumbs_ties', trimmed),
    breadcrumbs_ties_options: onBase('breadcrumbs_ties', banded, { normalize: true, lambda: 0.8 }),
    dare_ties_dense: onBase('dare_ties', weighted),
    dare_linear_dense: onBase('dare_linear', weighted),
    della_dense: onBase('della', weighted),
    della_linear_dense: onBase('della_linear', weighted),
    slerp: onBase('slerp', listing([base, c]), { t: 0.35 }),
    slerp_of_experts: plain('slerp', listing([a, b]), { t: 0.8 }, { base_model: b }),
    nuslerp: plain('nuslerp', pair),
    nuslerp_on_base: onBase('nuslerp', pair),
    nuslerp_unflattened: onBase('nuslerp', pair, { nuslerp_flatten: false }),
    nuslerp_row_wise: plain('nuslerp', pair, { nuslerp_flatten: false, nuslerp_row_wise: true }),
    multislerp: plain('multislerp', weighted),
    multislerp_on_base: onBase('multislerp', weighted),
    multislerp_options: onBase('multislerp', weighted, { normalize_weights: false, eps: 1e-3 }),
    karcher: plain('karcher', three),
    karcher_options: plain('karcher', three, { max_iter: 1, tol: 1e-7 }),
    karcher_with_base: onBase('karcher', three),
    model_stock: onBase('model_stock', three),
    model_stock_filter_wise: onBase('model_stock', three, { filter_wise: true }),
    nearswap: onBase('nearswap', listing([a]), { t: 0.01 }),
    arcee_fusion: onBase('arcee_fusion', listing([c])),
    // peer.py runs this one in float64, where mergekit's divergences are more than rounding.
    arcee_fusion_float64: onBase('arcee_fusion', listing([c])),
    sce: onBase('sce', three),
    sce_topk: onBase('sce', three, { select_topk: 0.4 }),
    ram: onBase('ram', three),
    ram_epsilon: onBase('ram', three, { epsilon: 0.03 }),
    ramplus_tl: onBase('ramplus_tl', three, { epsilon: 0.03 }),
    ramplus_tl_options: onBase('ramplus_tl', three, { epsilon: 0.06, r: 0.5, alpha: 2 }),
    passthrough: plain('passthrough', listing([a])),
    passthrough_scaled: plain('passthrough', listing([a], { scale: [0.9] })),
  };

  const slices = {
    stacked: sliced('passthrough', [
      { sources: [source(a, 0, 3)] },
      { sources: [source(b, 1, 3, { scale: [filter(output, 0.5), { value: 1 }] })] },
      { sources: [source(c, 2, 4)] },
    ]),
    pruned: sliced('passthrough', [{ sources: [source(a, 0, 1)] }, { sources: [source(a, 3, 4)] }]),
    slerp_curves: sliced(
      'slerp',
      [{ sources: [source(a, 0, 4), source(b, 0, 4)] }],
      { t: curves },
      { base_model: a },
    ),
    slerp_shifted: sliced(
      'slerp',
      [
        { sources: [source(a, 0, 3), source(b, 1, 4)], parameters: { t: curves } },
        { sources: [source(a, 3, 4), source(c, 0, 1)] },
      ],
      { t: [0.2, 0.6] },
      { base_model: a },
    ),
    ties_base_per_slice: sliced(
      'ties',
      [
        {
          sources: [source(base, 0, 2), source(a, 0, 2, { weight: 0.61 }), source(b, 0, 2)],
          parameters: { density: 0.7 },
        },
        {
          sources: [source(c, 1, 4), source(base, 1, 4, { density: [0.9, 0.3] })],
          base_model: c,
        },
      ],
      { weight: 0.83, density: 0.4, normalize: false },
      { base_model: base },
    ),
    linear_levels: sliced(
      'linear',
      [
        {
          sources: [source(a, 0, 3, { weight: [filter('mlp', [0.1, 0.9])] }), source(b, 0, 3)],
          parameters: { weight: [filter(attention, [0.7, 0.2])] },
        },
        { sources: [source(b, 2, 4), source(c, 2, 4, { weight: 0.2 })] },
      ],
      { weight: [0.4, 0.6], normalize: false },
    ),
  };

  const gradients = {
    gradient_per_model: onBase(
      'ties',
      listing([a, b, c], {
        density: [[1, 0.7, 0.1], 0.5, 0.33],
        weight: [1, [0, 0.31, 0.73, 1], [filter('mlp', 0.53), { value: 0 }]],
      }),
      { normalize: true, int8_mask: true },
    ),
    gradient_shared: onBase('task_arithmetic', three, {
      weight: [0.2, 0.7],
      lambda: [1.2, 0.5, 1],
    }),
    filter_first_match: plain(
      'linear',
      listing([a, b], {
        weight: [[filter(output, 0.1), filter('mlp', 0.7), filter('*', 0.4)], 0.5],
      }),
    ),
    filter_falls_through: onBase(
      'task_arithmetic',
      listing([a, b], { weight: [[filter(embedding, 0)], [filter('.2.', [0.1, 0.9])]] }),
      { weight: [filter(attention, 0.3), { value: 0.8 }] },
    ),
    filter_on_switch: onBase('ties', trimmed, {
      normalize: [filter('mlp', false), { value: true }],
    }),
    gradient_nearswap: onBase('nearswap', listing([a]), { t: [0.001, 0.03] }),
  };

  const tokenizers = {
    union: onBase('task_arithmetic', added, undefined, { tokenizer_source: 'union' }),
    union_linear: plain('linear', added, undefined, { tokenizer: { source: 'union' } }),
    union_ties: onBase('ties', added, { density: 0.6 }, { tokenizer: { source: 'union' } }),
    union_slerp: plain(
      'slerp',
      listing([chat, tools]),
      { t: 0.4 },
      { base_model: chat, tokenizer_source: 'union' },
    ),
    union_padded: onBase('model_stock', listing([chat, tools, a]), undefined, {
      tokenizer: { source: 'union', pad_to_multiple_of: 16 },
    }),
    base_tokenizer: onBase('ties', added, { density: 0.6 }, { tokenizer_source: 'base' }),
    model_tokenizer: onBase('task_arithmetic', added, undefined, { tokenizer_source: tools }),
    token_sources: onBase('task_arithmetic', added, undefined, {
      tokenizer: {
        source: 'union',
        tokens: {
          '<|im_end|>': { source: chat },
          '</s>': { source: tools, force: true },
          '<extra>': { source: { kind: 'model_token', model: a, token: '<s>' } },
          '<tool>': { source: { kind: 'zero' }, force: true },
        },
      },
    }),
    chat_template: plain('linear', pair, undefined, { chat_template: TEMPLATE }),
  };

  const adapters = {
    adapter_folded: plain('passthrough', listing([adapted(base)])),
    adapter_as_expert: onBase('task_arithmetic', listing([adapted(base), b], { weight })),
    adapter_on_expert: plain('linear', listing([adapted(a), b], { weight })),
    adapter_as_map: onBase('model_stock', listing([{ model: a, lora: `${family}/adapter` }, b, c])),
    adapter_in_slices: sliced('passthrough', [
      { sources: [source(adapted(a), 0, 3)] },
      { sources: [source(a, 2, 4)] },
    ]),
  };

  const dtypes = {
    no_dtype: onBase('ties', trimmed, undefined, { dtype: undefined }),
    out_bfloat16: onBase('ties', trimmed, undefined, { out_dtype: 'bfloat16' }),
    out_float16: plain('linear', weighted, undefined, { out_dtype: 'float16' }),
    in_bfloat16: onBase('task_arithmetic', weighted, undefined, { dtype: 'bfloat16' }),
    in_float16: onBase('slerp', listing([base, a]), { t: curves }, { dtype: 'float16' }),
    in_bfloat16_out_float32: plain('linear', weighted, undefined, {
      dtype: 'bfloat16',
      out_dtype: 'float32',
    }),
  };

  const published = {
    base_listed_first: onBase('ties', [{ model: base }, ...trimmed], { normalize: true }),
    base_listed_with_weight: onBase(
      'ties',
      listing([a, base, b], { weight, density: [0.5, 1, 0.5] }),
    ),
    stock_with_base_listed: onBase('model_stock', listing([a, b, base, c]), undefined, {
      tokenizer_source: 'base',
    }),
    slerp_over_models: plain(
      'slerp',
      listing([a, b]),
      { t: [0, 0.5, 1, 0.5, 0] },
      { base_model: a },
    ),
    arithmetic_with_density: onBase('task_arithmetic', trimmed),
  };

  const random = {
    dare_linear: onBase('dare_linear', one, { density: 0.3 }),
    dare_linear_unscaled: onBase('dare_linear', one, { density: 0.7, rescale: false }),
    dare_linear_of_three: onBase('dare_linear', trimmed),
    dare_ties: onBase('dare_ties', trimmed),
    della_linear: onBase('della_linear', one, { density: 0.5, epsilon: 0.4 }),
    della_linear_unscaled: onBase('della_linear', one, { density: 0.3, rescale: false }),
    della: onBase('della', trimmed, { lambda: 1.1 }),
  };

  const groups = { methods, slices, gradients, tokenizers, adapters, dtypes, published, random };
  return Object.entries(groups).flatMap(([group, recipes]) =>
    Object.entries(recipes).map(([name, recipe]) => ({
      id: `${family}-${name}`,
      name,
      family,
      group,
      recipe,
    })),
  );
}

export const CASES = FAMILIES.flatMap(casesOf);
