// Keeps the sizes and token ids in config.json and generation_config.json true of the output.
import { isRecord } from '../../../checkpoint/files';
import type { ModelConfig } from '../../../checkpoint/types';
import { tokenText } from '../../../data/text/definition';
import type { Tokenizer, TokenTable } from './read';

const SIZE = /^(padded_)?vocab_size$/;
const ONE_TOKEN = /_token_(ids?|index)$/;
const TOKEN_LIST = /^(begin_)?suppress_tokens$/;
const TOKEN_SEQUENCES = /^(bad|force)_words_ids$/;
/** Parts of a model that have a vocabulary of their own. */
const OTHER_MEDIUM = /vision|audio|speech|image|codec|vq/;

export interface Renumbering {
  /** The tokenizer and the number of rows that the config was written for. */
  before: { tokenizer: Tokenizer; rows: number };
  after: { tokenizer: Tokenizer; table: TokenTable; rows: number };
  warnings: string[];
}

/** The first tokenizers leave their special tokens to their class, but their model's config tells. */
function tokenFor({ settings, ids, place }: Tokenizer, role: string): string {
  const id = place.config?.[`${role}_id`];
  return tokenText(settings[role] ?? [...ids].find(([, row]) => row === id)?.[0]);
}

/** Edits by dotted path. With `keepsStops`, a token that ended a text still does. */
export function configEdits(
  file: string,
  config: ModelConfig,
  { before, after, warnings }: Renumbering,
  keepsStops = false,
): ModelConfig {
  const tokens = new Map([...before.tokenizer.ids].map(([token, id]) => [id, token]));
  const moved = (id: unknown): number | undefined => {
    if (typeof id !== 'number') return undefined;
    const token = tokens.get(id);
    if (token !== undefined) return after.table.ids.get(token);
    return id < 0 || id >= before.rows ? id : undefined;
  };
  /** An id that stood for the old tokenizer's end of text stands for the new one's, and so on. */
  const successors = (key: string, id: number): number[] => {
    const role = key.replace(/_id$/, '');
    const [old, now] = [before, after].map(({ tokenizer }) => tokenFor(tokenizer, role));
    const [same, heir] = [moved(id), after.table.ids.get(now)];
    const first = tokens.get(id) === old ? (heir ?? same) : (same ?? heir);
    const also = keepsStops && key === 'eos_token_id' ? same : undefined;
    return [first, also].filter((found) => found !== undefined);
  };
  const renumbered = (key: string, value: unknown): unknown => {
    if (SIZE.test(key) && value === before.rows) return after.rows;
    if (Array.isArray(value) && TOKEN_LIST.test(key)) return value.flatMap((id) => moved(id) ?? []);
    if (Array.isArray(value) && TOKEN_SEQUENCES.test(key))
      return value.map((ids) => [ids].flat().map(moved)).filter((ids) => !ids.includes(undefined));
    if (Array.isArray(value) && key === 'forced_decoder_ids')
      return value
        .filter(Array.isArray)
        .map(([place, id]: unknown[]) => [place, moved(id) ?? null]);
    const given = [value].flat().filter((id) => typeof id === 'number');
    if (!ONE_TOKEN.test(key) || given.length === 0) return undefined;
    const ids = [...new Set(given.flatMap((id) => successors(key, id)))];
    if (ids.length === 0) warnings.push(`${key} in ${file} is unset: the output lacks its token.`);
    return ids.length > 1 || (Array.isArray(value) && ids.length > 0) ? ids : (ids[0] ?? null);
  };

  const edits: ModelConfig = {};
  const visit = (part: ModelConfig, prefix: string): void => {
    for (const [key, value] of Object.entries(part)) {
      if (key.includes('.')) continue;
      if (isRecord(value) && !OTHER_MEDIUM.test(key)) visit(value, `${prefix}${key}.`);
      const edited = renumbered(key, value);
      if (edited !== undefined && JSON.stringify(edited) !== JSON.stringify(value))
        edits[prefix + key] = edited;
    }
  };
  visit(config, '');
  return edits;
}

/** Where a setting of the language model belongs: beside the one there is, or with its text part. */
export function textSetting(config: ModelConfig, key: string, value: unknown): ModelConfig {
  const nested = isRecord(config.text_config);
  return {
    ...((!nested || key in config) && { [key]: value }),
    ...(nested && { [`text_config.${key}`]: value }),
  };
}
