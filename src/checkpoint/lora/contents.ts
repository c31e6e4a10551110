// Sorts an adapter's tensors by what they do to the base.
import { basename } from 'node:path';
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { isFile } from '../files';
import { isOutputEmbedding } from '../names';
import type { Checkpoint, Tensor } from '../types';
import { ADAPTER_FILE, adapterConfigPath, type AdapterConfig } from './config';
import { settingsOf } from './patterns';

export const ADAPTER_PREFIX = 'base_model.model.';

export interface ModuleFactors {
  module: string;
  /** The rank by the inputs, and the outputs by the rank. */
  a: Tensor;
  b: Tensor;
  ofEmbedding: boolean;
  rank: number;
  scale: number;
  bias?: Tensor;
  magnitude?: Tensor;
}

/** Under the names that the model had when the adapter was trained. */
export interface AdapterContents {
  /** Written over the base's own before any factors are added: biases and saved embeddings. */
  overwritten: Map<string, Tensor>;
  factors: ModuleFactors[];
  /** The tensors of modules_to_save, whose modules take the place of the base's. */
  replaced: Map<string, Tensor>;
}

const PARTS = {
  'lora_A.weight': 'a',
  'lora_B.weight': 'b',
  lora_embedding_A: 'a',
  lora_embedding_B: 'b',
  'lora_B.bias': 'bias',
  lora_magnitude_vector: 'magnitude',
  'lora_magnitude_vector.weight': 'magnitude',
} as const;
type Parts = Partial<Record<(typeof PARTS)[keyof typeof PARTS], Tensor>>;

const OF_LORA = /^(.+?)\.(lora_(?:A|B|embedding_[AB]|magnitude_vector)(?:\..*)?)$/;

/** The module that a factor belongs to; undefined for any other tensor. */
export function moduleOfFactor({ name }: Tensor): string | undefined {
  return OF_LORA.exec(name)?.[1];
}

export function isAdapter({ path, tensors, adapted }: Checkpoint): boolean {
  if (adapted) return false;
  if (basename(path) === ADAPTER_FILE) return true;
  return (
    tensors.some(moduleOfFactor) &&
    (tensors.every(({ name }) => name.startsWith('base_model.')) || isFile(adapterConfigPath(path)))
  );
}

/** By the end of a name, with no regard to dots, as the earlier versions of PEFT chose them. */
function isInSavedModule(name: string, { savedModules }: AdapterConfig): boolean {
  return savedModules.some((module) => name.includes(`${module}.`));
}

function factorsOf(
  { path }: Checkpoint,
  config: AdapterConfig,
  modules: Map<string, Parts>,
): ModuleFactors[] {
  const settings = settingsOf(config, [...modules.keys()]);
  return [...modules].map(([module, { a, b, bias, magnitude }], index) => {
    const refusal = (problem: string): InputError =>
      new InputError(
        path,
        `The module "${module}" ${problem}.`,
        `Check that ${basename(config.path)} belongs to these weights, and that they are complete.`,
      );
    const { targeted, rank, scale } = settings[index];
    if (!a || !b) throw refusal('lacks one of its two factors');
    if (!targeted && !(config.keepsTies && isOutputEmbedding(`${module}.weight`)))
      throw refusal('has factors, but the config does not target it');
    if (a.shape[0] !== rank || b.shape[1] !== rank)
      throw refusal(
        `has factors of rank ${a.shape[0]} and ${b.shape[1]}, and the config gives it ${rank}`,
      );
    if (config.dora !== Boolean(magnitude))
      throw refusal(`has ${magnitude ? 'a' : 'no'} magnitude, and use_dora is ${config.dora}`);
    if (config.loraBias !== Boolean(bias))
      throw refusal(`has ${bias ? 'a' : 'no'} bias, and lora_bias is ${config.loraBias}`);
    const odd = [a, b, bias, magnitude].find((tensor) => tensor && !isFloat(tensor.dtype));
    if (odd) throw refusal(`has a factor in ${odd.dtype}, which is not a float type`);
    const ofEmbedding = a.name.includes('.lora_embedding_A');
    return { module, a, b, ofEmbedding, rank, scale, bias, magnitude };
  });
}

export function contentsOf(adapter: Checkpoint, config: AdapterConfig): AdapterContents {
  const { path, tensors } = adapter;
  if (tensors.length === 0)
    throw new InputError(path, 'The adapter has no tensors.', 'Save or download it again.');
  const modules = new Map<string, Parts>();
  const [overwritten, replaced] = [new Map<string, Tensor>(), new Map<string, Tensor>()];
  for (const tensor of tensors) {
    const name = tensor.name.slice(
      tensor.name.startsWith(ADAPTER_PREFIX) ? ADAPTER_PREFIX.length : 0,
    );
    const [, module, role] = OF_LORA.exec(name) ?? [];
    if (module) {
      const key = role.replace('.default', '');
      const part = key in PARTS ? PARTS[key as keyof typeof PARTS] : undefined;
      const parts = modules.get(module) ?? {};
      if (!part || parts[part]) {
        throw new InputError(
          path,
          `The tensor "${tensor.name}" is no part of a single LoRA adapter.`,
          "Save one adapter with PEFT's save_pretrained().",
        );
      }
      modules.set(module, { ...parts, [part]: tensor });
    } else {
      const plain = name.replace(
        /\.(base_layer|original_module|modules_to_save(\.default)?)\./,
        '.',
      );
      const isOriginal = /\.(base_layer|original_module)\./.test(name);
      (!isOriginal && isInSavedModule(plain, config) ? replaced : overwritten).set(plain, tensor);
    }
  }
  return { overwritten, factors: factorsOf(adapter, config, modules), replaced };
}
