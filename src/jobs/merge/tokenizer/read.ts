// A model's tokenizer as a table of tokens, and the rules that it applies to them.
import { join } from 'node:path';
import { isFile, isRecord } from '../../../checkpoint/files';
import type { Checkpoint, ModelConfig } from '../../../checkpoint/types';
import { optionalSettings, type Settings } from '../../../data/settings';
import { readTokenizerFiles, tokenText } from '../../../data/text/definition';
import { InputError } from '../../../protocol/errors';

/** Where a tokenizer is: with a model, or in a folder of its own. */
export interface TokenizerPlace {
  path: string;
  label: string;
  folder: string;
  config?: ModelConfig;
}

/** How a token that is never split is found in text. */
export interface AddedToken {
  single_word: boolean;
  lstrip: boolean;
  rstrip: boolean;
  normalized: boolean;
  special: boolean;
}

export type Merge = [left: string, right: string];

export interface TokenTable {
  /** In the order of the ids. */
  ids: Map<string, number>;
  /** The tokens that words are split into, with their scores in a Unigram model. */
  pieces: Map<string, number>;
  added: Map<string, AddedToken>;
  merges: Merge[];
}

export interface Tokenizer extends TokenTable {
  place: TokenizerPlace;
  /** The contents of its tokenizer.json, or what they would be. */
  definition: Settings;
  /** The definition's `model`, with its `type`. */
  model: Settings;
  /** From tokenizer_config.json and special_tokens_map.json. */
  settings: Settings;
}

export function addedToken(given: unknown, isSpecial = false): AddedToken {
  const flag = (name: string, otherwise: boolean): boolean =>
    isRecord(given) && typeof given[name] === 'boolean' ? given[name] : otherwise;
  const special = isSpecial || flag('special', false);
  return {
    single_word: flag('single_word', false),
    lstrip: flag('lstrip', false),
    rstrip: flag('rstrip', false),
    normalized: flag('normalized', !special),
    special,
  };
}

/** Whether a setting names special tokens, as `eos_token` and `additional_special_tokens` do. */
export function namesTokens(key: string, value: unknown): boolean {
  return /_token$|_special_tokens$/.test(key) && typeof value !== 'boolean' && value !== null;
}

function specialTokens(settings: Settings): unknown[] {
  return Object.entries(settings)
    .filter(([key, value]) => namesTokens(key, value))
    .flatMap(([key, value]) =>
      isRecord(value) && key.endsWith('_tokens') ? Object.values(value) : value,
    );
}

function damaged({ folder }: TokenizerPlace, problem: string): InputError {
  return new InputError(
    folder,
    `Its tokenizer cannot be read: ${problem}.`,
    'Download or save the tokenizer files again.',
  );
}

/** Early versions of the format leave the type out. */
function typeOf({ type, vocab, merges, continuing_subword_prefix: prefix }: Settings): unknown {
  if (type !== undefined) return type;
  if (Array.isArray(vocab)) return 'Unigram';
  if (merges) return 'BPE';
  return prefix === undefined ? 'WordLevel' : 'WordPiece';
}

function readMerges(place: TokenizerPlace, merges: unknown): Merge[] {
  return (Array.isArray(merges) ? merges : []).map((merge: unknown) => {
    const pair: unknown = typeof merge === 'string' ? merge.split(' ') : merge;
    if (Array.isArray(pair) && pair.length === 2 && pair.every((part) => typeof part === 'string'))
      return pair as Merge;
    throw damaged(place, `the merge ${JSON.stringify(merge)} is not a pair of tokens`);
  });
}

function isId(id: unknown): id is number {
  return Number.isSafeInteger(id) && (id as number) >= 0;
}

function readPieces(place: TokenizerPlace, vocab: unknown): Pick<TokenTable, 'ids' | 'pieces'> {
  const entries: unknown[][] = Array.isArray(vocab)
    ? vocab.map((entry: unknown, id) =>
        Array.isArray(entry) ? [entry[0] as unknown, id, entry[1] as unknown] : [entry],
      )
    : Object.entries(isRecord(vocab) ? vocab : {});
  if (entries.length === 0) throw damaged(place, 'it has no vocabulary');
  const [ids, pieces] = [new Map<string, number>(), new Map<string, number>()];
  for (const [token, id, score = 0] of entries) {
    if (typeof token !== 'string' || !isId(id) || typeof score !== 'number')
      throw damaged(place, `the entry for ${JSON.stringify(token)} is not valid`);
    ids.set(token, id);
    pieces.set(token, score);
  }
  return { ids, pieces };
}

export function placeOf({
  path,
  label,
  folder,
  tokenizerFolder,
  config,
}: Checkpoint): TokenizerPlace {
  return { path, label, folder: tokenizerFolder ?? folder, config };
}

export function readTokenizer(place: TokenizerPlace): Tokenizer {
  const { path, folder, config } = place;
  if (!['tokenizer.json', 'vocab.txt', 'vocab.json'].some((name) => isFile(join(folder, name)))) {
    throw new InputError(
      path,
      'It has no tokenizer.json, vocab.txt or vocab.json beside it, so its rows cannot be matched by token.',
      'Copy them from the model it was trained from. For a SentencePiece tokenizer.model, save_pretrained in Python writes a tokenizer.json.',
    );
  }
  const { definition, settings } = readTokenizerFiles({
    path,
    folders: [folder],
    config,
  });
  const model = isRecord(definition.model) ? definition.model : {};
  const { ids, pieces } = readPieces(place, model.vocab);

  // As in transformers, a token that only the settings know, or whose id is taken, comes last.
  const added = new Map<string, AddedToken>();
  const taken = new Set(ids.values());
  let end = [...taken].reduce((largest, id) => Math.max(largest, id)) + 1;
  const add = (token: unknown, wanted?: unknown, special = false): void => {
    const text = tokenText(token);
    if (text === '') return;
    added.set(text, addedToken(added.get(text) ?? token, special));
    if (ids.has(text)) return;
    const id = isId(wanted) && !taken.has(wanted) ? wanted : end;
    ids.set(text, id);
    taken.add(id);
    end = Math.max(end, id + 1);
  };
  const { added_tokens_decoder: described } = settings;
  const listed = Array.isArray(definition.added_tokens) ? definition.added_tokens : [];
  for (const [id, token] of Object.entries(isRecord(described) ? described : {}))
    add(token, Number(id));
  for (const token of listed.filter(isRecord)) add(token, token.id);
  for (const [token, id] of described
    ? []
    : Object.entries(optionalSettings(folder, 'added_tokens.json')))
    add(token, id);
  for (const token of specialTokens(settings)) add(token, undefined, true);

  const inOrder = new Map([...ids].sort((a, b) => a[1] - b[1]));
  return {
    place,
    definition,
    model: { ...model, type: typeOf(model) },
    settings,
    ids: inOrder,
    pieces,
    added,
    merges: readMerges(place, model.merges),
  };
}
