// Chooses the output's chat template, which is stored and never run.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { closest } from 'fastest-levenshtein';
import { isFile, isRecord, readText } from '../../../checkpoint/files';
import type { Checkpoint } from '../../../checkpoint/types';
import { optionalSettings } from '../../../data/settings';
import { InputError } from '../../../protocol/errors';
import { formatList } from '../../../protocol/format';
import { editedJson } from '../../sideFiles';
import { textOrEmptyObject, TOKENIZER_CONFIG_FILE } from './files';
import { placeOf } from './read';
import { CHAT_TEMPLATE_NAMES, CHAT_TEMPLATES } from './templates';

const TEMPLATE_FILE = 'chat_template.jinja';
const PROCESSOR_TEMPLATE_FILE = 'chat_template.json';

function templateOf(model: Checkpoint): string {
  const { folder } = placeOf(model);
  const file = join(folder, TEMPLATE_FILE);
  if (isFile(file)) return readText(file).trim();
  const given =
    optionalSettings(folder, TOKENIZER_CONFIG_FILE).chat_template ??
    optionalSettings(folder, PROCESSOR_TEMPLATE_FILE).chat_template;
  const template = Array.isArray(given)
    ? given.filter(isRecord).find(({ name }) => name === 'default')?.template
    : given;
  return typeof template === 'string' ? template.trim() : '';
}

/** Of equally common templates, the earliest model's. */
function commonest(models: Checkpoint[], notes: string[], warnings: string[]): string | undefined {
  const users = new Map<string, string[]>();
  for (const model of models) {
    const template = templateOf(model);
    if (template) users.set(template, [...(users.get(template) ?? []), model.label]);
  }
  const best = [...users].sort((a, b) => b[1].length - a[1].length).at(0);
  if (best) notes.push(`The chat template is that of ${formatList(best[1])}.`);
  else warnings.push('chat_template is "auto", but none of the models has a chat template.');
  return best?.[0];
}

export function chooseChatTemplate(
  given: string,
  models: Checkpoint[],
  notes: string[],
  warnings: string[],
): string | undefined {
  if (given === 'auto') return commonest(models, notes, warnings);
  const template = /\{[{%]/.test(given) ? given : CHAT_TEMPLATES.get(given);
  if (template !== undefined) return template;
  const names = ['auto', ...CHAT_TEMPLATE_NAMES];
  throw new InputError(
    'chat_template',
    `There is no template called ${JSON.stringify(given)}.`,
    `Did you mean "${closest(given, names)}"? It takes ${names.join(', ')}, or the text of a Jinja template.`,
  );
}

/** In both places, since older readers know only the config and newer ones prefer the file. */
export function writeChatTemplate(template: string, folder: string): void {
  const config = join(folder, TOKENIZER_CONFIG_FILE);
  writeFileSync(config, editedJson(textOrEmptyObject(config), { chat_template: template }));
  writeFileSync(join(folder, TEMPLATE_FILE), template);
  rmSync(join(folder, PROCESSOR_TEMPLATE_FILE), { force: true });
}
