// adapter_config.json: every option is understood, known to leave the weights alone, or refused.
import { dirname, join } from 'node:path';
import { InputError } from '../../protocol/errors';
import { isFile, isRecord, readJsonObject } from '../files';

export const ADAPTER_CONFIG_FILE = 'adapter_config.json';
export const ADAPTER_FILE = 'adapter_model.safetensors';

/** A regular expression for a whole module name, or a list of the ends of names. */
export type ModuleChoice = string | string[];

export interface AdapterConfig {
  path: string;
  rank: number;
  alpha: number;
  rankPattern: [pattern: string, rank: number][];
  alphaPattern: [pattern: string, alpha: number][];
  rsLora: boolean;
  dora: boolean;
  loraBias: boolean;
  fanInFanOut: boolean;
  keepsTies: boolean;
  targets?: ModuleChoice;
  excluded?: ModuleChoice;
  layers: number[];
  layersPatterns: string[];
  /** The modules that it replaces, those that its task implies included. */
  savedModules: string[];
  task?: string;
  /** The class that it was trained in, which PEFT records only where there is no task. */
  modelClass?: string;
}

/** They say where it came from or how it was trained, or are settled by the tensors that it holds. */
const HARMLESS = `auto_mapping base_model_name_or_path revision peft_version inference_mode lora_dropout
  bias megatron_core qalora_group_size runtime_config merge_weights loftq_config eva_config
  corda_config astra_config lora_ga_config velora_config modules_to_tie target_modules_to_tie`;
const UNDERSTOOD = `peft_type task_type r lora_alpha rank_pattern alpha_pattern use_rslora use_dora
  lora_bias fan_in_fan_out ensure_weight_tying target_modules exclude_modules layers_to_transform
  layers_pattern modules_to_save init_lora_weights`;
const KNOWN = new Set(`${HARMLESS} ${UNDERSTOOD}`.split(/\s+/));

const FOLD_IT = "Fold it into its base with PEFT's merge_and_unload(), and use that model.";
const UNMERGEABLE = 'No set of plain weights behaves like it; run it with PEFT.';
const REFUSED = new Map<string, [problem: string, advice: string]>([
  ['layer_replication', ['repeats layers of its base', FOLD_IT]],
  ['target_parameters', ['adapts parameters that are not the weights of modules', FOLD_IT]],
  ['trainable_token_indices', ['trains single rows of the embedding', FOLD_IT]],
  ['megatron_config', ['is for a model that is split over devices', FOLD_IT]],
  ['use_bdlora', ['has block-diagonal factors', FOLD_IT]],
  ['kasa_config', ['truncates the weights of its base', FOLD_IT]],
  ['monteclora_config', ['samples its factors', FOLD_IT]],
  ['use_qalora', ['pools the inputs of a quantized base', UNMERGEABLE]],
  ['alora_invocation_tokens', ['acts only after certain tokens', UNMERGEABLE]],
  ['arrow_config', ['routes each token among several adapters', UNMERGEABLE]],
]);

const INITS_THAT_KEEP_THE_BASE = /^(true|false|gaussian|eva|orthogonal|mica|nora)$/i;

export const CLASSIFIER_MODULES = ['classifier', 'score', 'pre_classifier'];
const HEADS_OF_TASK = new Map<unknown, string[]>([
  ['SEQ_CLS', CLASSIFIER_MODULES],
  ['TOKEN_CLS', CLASSIFIER_MODULES],
  ['QUESTION_ANS', ['qa_outputs']],
]);

/** As Python judges it. */
export function isSet(value: unknown): boolean {
  return typeof value === 'object' && value ? Object.keys(value).length > 0 : Boolean(value);
}

export function isText(value: unknown): value is string {
  return typeof value === 'string';
}

function isNumber(value: unknown): value is number {
  return Number.isFinite(value);
}

function isRank(value: unknown): value is number {
  return Number.isInteger(value) && Number(value) > 0;
}

export function adapterConfigPath(weightsPath: string): string {
  return join(dirname(weightsPath), ADAPTER_CONFIG_FILE);
}

export function readAdapterFields(weightsPath: string): Record<string, unknown> {
  const path = adapterConfigPath(weightsPath);
  if (isFile(path)) return readJsonObject(path);
  throw new InputError(
    weightsPath,
    `There is no ${ADAPTER_CONFIG_FILE} beside it, which a LoRA adapter needs to say how strong its change is.`,
    "Use the whole folder that PEFT's save_pretrained() wrote.",
  );
}

function refuseUnsupported(path: string, fields: Record<string, unknown>): void {
  const { peft_type: type, init_lora_weights: init } = fields;
  if (type !== 'LORA') {
    const problem = `Its peft_type is ${JSON.stringify(type ?? null)}, and Weightsmith applies only LORA adapters.`;
    throw new InputError(path, problem, FOLD_IT);
  }
  for (const [key, value] of Object.entries(fields)) {
    if (KNOWN.has(key) || !isSet(value)) continue;
    const [problem, advice] = REFUSED.get(key) ?? [
      'has an option that may change its weights',
      `If it does not, remove it from the file. Otherwise: ${FOLD_IT}`,
    ];
    const cause = `The adapter ${problem} (${key}), which Weightsmith cannot apply.`;
    throw new InputError(path, cause, advice);
  }
  if (isText(init) && !INITS_THAT_KEEP_THE_BASE.test(init)) {
    throw new InputError(
      path,
      `It was initialised with "${init}", which changes the base, so its factors do not fit the base as it is stored.`,
      `Save it as a plain LoRA with PEFT's path_initial_model_for_weight_conversion. Or: ${FOLD_IT}`,
    );
  }
}

export function readAdapterConfig(weightsPath: string): AdapterConfig {
  const path = adapterConfigPath(weightsPath);
  const fields = readAdapterFields(weightsPath);
  refuseUnsupported(path, fields);
  const checked = <T>(key: string, value: unknown, fits: (value: unknown) => value is T): T => {
    if (fits(value)) return value;
    const problem = `Its "${key}" cannot be ${JSON.stringify(value)}.`;
    throw new InputError(path, problem, 'Repair it or download it again.');
  };
  const list = <T>(key: string, fits: (value: unknown) => value is T): T[] =>
    [fields[key] ?? []].flat().map((value) => checked(key, value, fits));
  const choice = (key: string): ModuleChoice | undefined => {
    const value = fields[key];
    return isSet(value) ? (isText(value) ? value : list(key, isText)) : undefined;
  };
  const pattern = (key: string, fits: typeof isNumber): [string, number][] =>
    Object.entries(checked(key, fields[key] ?? {}, isRecord)).map(([name, value]) => [
      name,
      checked(key, value, fits),
    ]);
  const { task_type: task, auto_mapping: mapping } = fields;
  return {
    path,
    rank: checked('r', fields.r ?? 8, isRank),
    alpha: checked('lora_alpha', fields.lora_alpha ?? 8, isNumber),
    rankPattern: pattern('rank_pattern', isRank),
    alphaPattern: pattern('alpha_pattern', isNumber),
    rsLora: isSet(fields.use_rslora),
    dora: isSet(fields.use_dora),
    loraBias: isSet(fields.lora_bias),
    fanInFanOut: isSet(fields.fan_in_fan_out),
    keepsTies: isSet(fields.ensure_weight_tying),
    targets: choice('target_modules'),
    excluded: choice('exclude_modules'),
    layers: list('layers_to_transform', isNumber),
    layersPatterns: list('layers_pattern', isText).filter(Boolean),
    savedModules: [...list('modules_to_save', isText), ...(HEADS_OF_TASK.get(task) ?? [])],
    task: isText(task) ? task : undefined,
    modelClass:
      isRecord(mapping) && isText(mapping.base_model_class) ? mapping.base_model_class : undefined,
  };
}
