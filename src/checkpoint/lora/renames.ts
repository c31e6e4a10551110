// transformers renames the modules of some architectures as it loads them, and back as it saves
// them. An adapter goes by the names in memory.

type Rename = [stored: RegExp, inMemory: string];

const ATTENTION: Rename[] = [
  [/attention\.(?:attention|self)\.([qkv])(?:uery|ey|alue)\./, 'attention.$1_proj.'],
  [/attention\.output\.dense\./, 'attention.o_proj.'],
];
const BLOCK: Rename[] = [
  ...ATTENTION,
  [/intermediate\.dense\./, 'mlp.fc1.'],
  [/output\.dense\./, 'mlp.fc2.'],
];
const VIT: Rename[] = [[/encoder\.layer\./, 'layers.'], ...BLOCK];
const WITH_VISION_TOWER: Rename[] = [
  [/^language_model\.lm_head\./, 'lm_head.'],
  [/^language_model\.model\./, 'model.language_model.'],
  [/^(vision_tower|multi_modal_projector)\./, 'model.$1.'],
  [/(?<=vision_tower\.)vision_model\./, ''],
];
const QWEN_VL: Rename[] = [
  [/^model\.(?!language_model\.|visual\.)/, 'model.language_model.'],
  [/^visual\./, 'model.visual.'],
];

/** By model_type, in the order in which they apply. */
const RENAMES = new Map<unknown, Rename[]>([
  ['vit', VIT],
  ['deit', VIT],
  ['dinov2', ATTENTION],
  ['swin', [...BLOCK, [/self\.(?=relative_position_bias_table)/, 'relative_position_bias.']]],
  ['gpt_neox', [[/^embed_out\./, 'lm_head.']]],
  ['gemma3', WITH_VISION_TOWER],
  ['llava', WITH_VISION_TOWER],
  ['qwen2_vl', QWEN_VL],
  ['qwen2_5_vl', QWEN_VL],
]);

/** scripts/reference/lora_families.py checks these, and those above, against PEFT. */
const NOT_RENAMED = `bart bert bloom distilbert falcon gemma gemma2 gemma3_text gpt2 llama mistral
  modernbert opt phi phi3 qwen2 qwen3 resnet roberta t5 whisper xlm-roberta`.split(/\s+/);

/** The name after each step. Earlier releases of transformers stop at one of them. */
function stepsOf(name: string, renames: Rename[]): string[] {
  let current = name;
  return renames.map(([stored, inMemory]) => (current = current.replace(stored, inMemory)));
}

export function hasKnownNames(modelType: unknown): boolean {
  return RENAMES.has(modelType) || NOT_RENAMED.includes(String(modelType));
}

/** As transformers 5 has it. */
export function currentName(name: string, modelType: unknown): string {
  return stepsOf(name, RENAMES.get(modelType) ?? []).at(-1) ?? name;
}

/** From each name that these tensors may have in memory to the stored one, whatever the model. */
export function storedNames(names: string[]): Map<string, string> {
  const families = [...new Set(RENAMES.values())];
  const aliases = names.flatMap((name) =>
    families.flatMap((renames) => stepsOf(name, renames).map((alias) => [alias, name] as const)),
  );
  return new Map([...aliases, ...names.map((name) => [name, name] as const)]);
}
