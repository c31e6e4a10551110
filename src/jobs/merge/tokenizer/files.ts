// The files of the output's tokenizer.
import { join } from 'node:path';
import { checkSideFile } from '../../../checkpoint/confinement';
import { isFile, isRecord, readText, readWhole } from '../../../checkpoint/files';
import { LIMITS } from '../../../checkpoint/limits';
import type { ModelConfig } from '../../../checkpoint/types';
import { optionalSettings, type Settings } from '../../../data/settings';
import { tokenText } from '../../../data/text/definition';
import { editedJson, TOKENIZER_FILES } from '../../sideFiles';
import { definitionOf } from './definition';
import { namesTokens, type Tokenizer, type TokenTable } from './read';

export const TOKENIZER_CONFIG_FILE = 'tokenizer_config.json';
const SPECIAL_TOKENS_FILE = 'special_tokens_map.json';

/** Older forms of the ordinary tokens, which hold only as long as those stay the same. */
const PIECE_FILES = /^(vocab\.|merges\.)|\.model$/;

const CLASSES = ['Bart', 'Bert', 'DistilBert', 'GPT2', 'Roberta', 'T5'];

export type Files = Map<string, string | Uint8Array>;

export function textOrEmptyObject(path: string): string {
  return isFile(path) ? readText(path) : '{}';
}

/** transformers would add a token that is gone from the table again, without a row. */
function withoutLostTokens(settings: Settings, { ids }: TokenTable): Settings {
  const isKept = (token: unknown): boolean => tokenText(token) === '' || ids.has(tokenText(token));
  const kept = (key: string, value: unknown): unknown => {
    if (Array.isArray(value)) return value.filter(isKept);
    if (isRecord(value) && key.endsWith('_tokens'))
      return Object.fromEntries(Object.entries(value).filter(([, token]) => isKept(token)));
    return isKept(value) ? value : null;
  };
  return Object.fromEntries(
    Object.entries(settings)
      .filter(([key, value]) => namesTokens(key, value))
      .map(([key, value]) => [key, kept(key, value)]),
  );
}

function json(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}

/** Where no class is named, transformers goes by the model's type, which may now be another. */
function classSetting({ settings, place: { config } }: Tokenizer, output: ModelConfig): Settings {
  if (settings.tokenizer_class) return {};
  if (config?.tokenizer_class) return { tokenizer_class: config.tokenizer_class };
  if (!config?.model_type || config.model_type === output.model_type) return {};
  const known = CLASSES.find((name) => name.toLowerCase() === config.model_type);
  return { tokenizer_class: known ? `${known}Tokenizer` : 'PreTrainedTokenizerFast' };
}

export function tokenizerFiles(source: Tokenizer, table: TokenTable, output: ModelConfig): Files {
  const { folder } = source.place;
  const files: Files = new Map();
  for (const name of TOKENIZER_FILES) {
    const path = join(folder, name);
    if (!isFile(path)) continue;
    checkSideFile(path);
    files.set(name, readWhole(path, LIMITS.settingsBytes));
  }
  const keepsIds = (tokens: Iterable<string>): boolean =>
    [...tokens].every((token) => table.ids.get(token) === source.ids.get(token));
  const samePieces = table.pieces.size === source.pieces.size && keepsIds(source.pieces.keys());
  const sameAdded = table.added.size === source.added.size && keepsIds(source.added.keys());
  const ownClass = classSetting(source, output);
  if (samePieces && sameAdded && !ownClass.tokenizer_class) return files;

  files.set('tokenizer.json', json(definitionOf(source, table)));
  const described = [...table.added].map(([content, flags]): [string, Settings] => [
    String(table.ids.get(content)),
    { content, ...flags },
  ]);
  const special = withoutLostTokens(optionalSettings(folder, SPECIAL_TOKENS_FILE), table);
  if (files.has(SPECIAL_TOKENS_FILE)) {
    const named = Object.entries(special).filter(([, token]) => token !== null);
    files.set(SPECIAL_TOKENS_FILE, json(Object.fromEntries(named)));
  }
  // Once the config describes the added tokens, transformers no longer reads the map of special ones.
  const named = Object.entries(special).map(([key, token]): [string, unknown] => [
    key,
    Array.isArray(token) ? token.map(tokenText) : tokenText(token) || token,
  ]);
  const own = optionalSettings(folder, TOKENIZER_CONFIG_FILE);
  const [fromMap, fromConfig] = [Object.fromEntries(named), withoutLostTokens(own, table)];
  files.set(
    TOKENIZER_CONFIG_FILE,
    editedJson(textOrEmptyObject(join(folder, TOKENIZER_CONFIG_FILE)), {
      ...ownClass,
      ...fromConfig,
      ...(own.added_tokens_decoder ? {} : fromMap),
      added_tokens_decoder: Object.fromEntries(described),
    }),
  );

  files.delete('added_tokens.json');
  const pieceFiles = [...files.keys()].filter((name) => PIECE_FILES.test(name));
  const later = [...table.ids].filter(([token]) => !table.pieces.has(token));
  if (!samePieces) for (const name of pieceFiles) files.delete(name);
  else if (pieceFiles.length > 0) files.set('added_tokens.json', json(Object.fromEntries(later)));
  return files;
}
