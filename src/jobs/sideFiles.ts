// The files beside a model's weights that an output folder needs too.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkSideFile } from '../checkpoint/confinement';
import { isFile, isRecord, readText, readWhole } from '../checkpoint/files';
import { replaceOutsideStrings } from '../checkpoint/json';
import { LIMITS } from '../checkpoint/limits';
import { CONFIG_FILE } from '../checkpoint/open';
import { sideFile } from '../checkpoint/sideFile';
import type { Checkpoint, ModelConfig } from '../checkpoint/types';

export const TOKENIZER_FILES = [
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'vocab.txt',
  'vocab.json',
  'merges.txt',
  'tokenizer.model',
  'spiece.model',
  'sentencepiece.bpe.model',
  'spm.model',
  'chat_template.jinja',
  'chat_template.json',
];
export const GENERATION_CONFIG_FILE = 'generation_config.json';
const OTHER_FILES = [
  GENERATION_CONFIG_FILE,
  'preprocessor_config.json',
  'processor_config.json',
  'video_preprocessor_config.json',
];

export const SIDE_FILES = [CONFIG_FILE, ...TOKENIZER_FILES, ...OTHER_FILES];

/** Returns how many of the files the model has. Copies contents, not a cache's links or modes. */
export function copyFiles(model: Checkpoint, names: string[], into: string): number {
  const present = names.filter((name) => isFile(sideFile(model, name)));
  mkdirSync(into, { recursive: true });
  for (const name of present) {
    const path = sideFile(model, name);
    checkSideFile(path);
    if (name === CONFIG_FILE && model.configChanges) writeConfig(model, {}, into);
    else writeFileSync(join(into, name), readWhole(path, LIMITS.settingsBytes));
  }
  return present.length;
}

const NUMBER = '-?(?:Infinity|NaN|\\d[\\d.eE+-]*)';

function withField(object: unknown, [key, ...rest]: string[], value: unknown): ModelConfig {
  const fields = isRecord(object) ? object : {};
  return { ...fields, [key]: rest.length > 0 ? withField(fields[key], rest, value) : value };
}

/**
 * JSON text with some fields set; a dotted name reaches into an object. Numbers keep their
 * spelling: to Python, 1.0 is not 1.
 */
export function editedJson(text: string, fields: ModelConfig): string {
  const quoted = replaceOutsideStrings(
    text,
    new RegExp(NUMBER, 'g'),
    (number) => `"\\u0000${number}"`,
  );
  let object: unknown = JSON.parse(quoted);
  for (const [name, value] of Object.entries(fields))
    object = withField(object, name.split('.'), value);
  const edited = JSON.stringify(object, null, 2);
  return `${edited.replace(new RegExp(`"\\\\u0000(${NUMBER})"`, 'g'), '$1')}\n`;
}

/** Writes the model's config with some fields set, as `editedJson` does. */
export function writeConfig(
  { folder, config, configChanges }: Checkpoint,
  fields: ModelConfig,
  into: string,
): void {
  const path = join(folder, CONFIG_FILE);
  if (isFile(path)) checkSideFile(path);
  const text = config && isFile(path) ? readText(path) : '{}';
  writeFileSync(join(into, CONFIG_FILE), editedJson(text, { ...configChanges, ...fields }));
}

/** What the model lacks comes from its relatives. */
export function copySideFiles(model: Checkpoint, into: string, relatives: Checkpoint[] = []): void {
  // A tokenizer's files only make sense together, so they all come from the first model with one.
  const donors = [model, ...relatives];
  donors.some((donor) => copyFiles(donor, TOKENIZER_FILES, into) > 0);
  for (const donor of donors.toReversed()) copyFiles(donor, OTHER_FILES, into);
  copyFiles(model, [CONFIG_FILE], into);
}
