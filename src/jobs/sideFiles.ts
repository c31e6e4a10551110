// The files beside a model's weights that an output folder needs too.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { explaining, isFile, readText } from '../checkpoint/files';
import { CONFIG_FILE } from '../checkpoint/open';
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
const OTHER_FILES = [
  'generation_config.json',
  'preprocessor_config.json',
  'processor_config.json',
  'video_preprocessor_config.json',
];

/** Returns how many of the files the model has. Copies contents, not a cache's links or modes. */
export function copyFiles({ folder }: Checkpoint, names: string[], into: string): number {
  const present = names.filter((name) => isFile(join(folder, name)));
  mkdirSync(into, { recursive: true });
  for (const name of present) {
    writeFileSync(
      join(into, name),
      explaining(join(folder, name), () => readFileSync(join(folder, name))),
    );
  }
  return present.length;
}

const NUMBER = '-?(?:Infinity|NaN|\\d[\\d.eE+-]*)';

/** Writes the model's config with some fields set. Numbers keep their spelling: to Python, 1.0 is not 1. */
export function writeConfig(
  { folder, config }: Checkpoint,
  fields: ModelConfig,
  into: string,
): void {
  const text = config ? readText(join(folder, CONFIG_FILE)) : '{}';
  const tokens = new RegExp(`"(?:[^"\\\\]|\\\\.)*"|${NUMBER}`, 'g');
  const quoted = text.replace(tokens, (token) =>
    token.startsWith('"') ? token : `"\\u0000${token}"`,
  );
  const edited = JSON.stringify({ ...(JSON.parse(quoted) as ModelConfig), ...fields }, null, 2);
  writeFileSync(
    join(into, CONFIG_FILE),
    `${edited.replace(new RegExp(`"\\\\u0000(${NUMBER})"`, 'g'), '$1')}\n`,
  );
}

/** What the model lacks comes from its relatives. */
export function copySideFiles(model: Checkpoint, into: string, relatives: Checkpoint[] = []): void {
  // A tokenizer's files only make sense together, so they all come from the first model with one.
  const donors = [model, ...relatives];
  donors.some((donor) => copyFiles(donor, TOKENIZER_FILES, into) > 0);
  for (const donor of donors.toReversed()) copyFiles(donor, OTHER_FILES, into);
  copyFiles(model, [CONFIG_FILE], into);
}
