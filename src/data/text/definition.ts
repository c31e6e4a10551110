// A model's tokenizer files, old or new, as the contents of a tokenizer.json.
import { join } from 'node:path';
import { isFile, isRecord, readJsonObject, readText } from '../../checkpoint/files';
import { InputError } from '../../protocol/errors';
import { folderWith, optionalSettings, type Settings } from '../settings';
import type { DataTarget } from '../types';

export interface TokenizerFiles {
  folder: string;
  definition: Settings;
  /** From tokenizer_config.json. */
  settings: Settings;
}

type Vocabulary = Record<string, number>;

/** Python's library lets a file leave these out, and ours does not. */
const ABSENT_PARTS = {
  added_tokens: [],
  normalizer: null,
  pre_tokenizer: null,
  post_processor: null,
  decoder: null,
};

const BERT_TOKENS = {
  unk_token: '[UNK]',
  cls_token: '[CLS]',
  sep_token: '[SEP]',
  pad_token: '[PAD]',
  mask_token: '[MASK]',
};
const ROBERTA_TOKENS = {
  unk_token: '<unk>',
  cls_token: '<s>',
  sep_token: '</s>',
  pad_token: '<pad>',
  mask_token: '<mask>',
};
const GPT2_TOKENS = { eos_token: '<|endoftext|>', bos_token: '<|endoftext|>' };
const QWEN_WORDS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

export function readTokenizerFiles({
  path,
  folders,
  config,
}: Pick<DataTarget, 'path' | 'folders' | 'config'>): TokenizerFiles {
  const folder = folderWith(folders, 'tokenizer.json', 'vocab.txt', 'vocab.json');
  if (folder === undefined) {
    throw new InputError(
      path,
      'It has no tokenizer.json, vocab.txt or vocab.json beside it, so it cannot read text.',
      'Copy them from the model it was trained from. For a SentencePiece tokenizer.model, save_pretrained in Python writes a tokenizer.json.',
    );
  }
  const settings = {
    ...optionalSettings(folder, 'special_tokens_map.json'),
    ...optionalSettings(folder, 'tokenizer_config.json'),
  };
  const whole = join(folder, 'tokenizer.json');
  if (isFile(whole))
    return {
      folder,
      settings,
      definition: overridden({ ...ABSENT_PARTS, ...readJsonObject(whole) }, settings),
    };
  const family =
    [settings.tokenizer_class, config?.model_type].find((name) => typeof name === 'string') ?? '';
  const parts = isFile(join(folder, 'vocab.txt'))
    ? wordPiece(folder, settings, family)
    : bytePairs(folder, settings, family);
  return { folder, settings, definition: { decoder: null, ...parts } };
}

/** As in transformers, tokenizer_config.json has the last word on case and on a leading space. */
function overridden(definition: Settings, settings: Settings): Settings {
  const { normalizer, pre_tokenizer: splitter } = definition;
  if (isRecord(normalizer) && normalizer.type === 'BertNormalizer') {
    normalizer.lowercase = settings.do_lower_case ?? normalizer.lowercase;
    normalizer.strip_accents = settings.strip_accents ?? normalizer.strip_accents;
    normalizer.handle_chinese_chars =
      settings.tokenize_chinese_chars ?? normalizer.handle_chinese_chars;
  }
  if (isRecord(splitter) && splitter.type === 'ByteLevel')
    splitter.add_prefix_space = settings.add_prefix_space ?? splitter.add_prefix_space;
  return definition;
}

/** A token is given as its text, or as an object that has it. */
export function tokenText(token: unknown): string {
  const text = isRecord(token) ? token.content : token;
  return typeof text === 'string' ? text : '';
}

/** The tokens that are never split. */
function addedTokens(folder: string, vocabulary: Vocabulary, settings: Settings): Settings[] {
  const tokens = new Map<string, Settings>();
  const add = (token: unknown, id: unknown, special: boolean): void => {
    const content = tokenText(token);
    if (typeof id === 'number')
      tokens.set(content, {
        special,
        normalized: !special,
        ...(isRecord(token) && token),
        content,
        id,
      });
  };
  const later = optionalSettings(folder, 'added_tokens.json');
  for (const [token, id] of Object.entries(later)) add(token, id, false);
  const special = Object.entries(settings).flatMap(([key, value]) =>
    /_token$|_special_tokens$/.test(key) ? value : [],
  );
  for (const token of special)
    add(token, vocabulary[tokenText(token)] ?? later[tokenText(token)], true);
  const { added_tokens_decoder: described } = settings;
  for (const [id, token] of Object.entries(isRecord(described) ? described : {}))
    add(token, Number(id), false);
  return [...tokens.values()];
}

function enclosing(type: string, vocabulary: Vocabulary, settings: Settings): Settings {
  const [cls, sep] = [settings.cls_token, settings.sep_token].map(tokenText);
  return { type, cls: [cls, vocabulary[cls]], sep: [sep, vocabulary[sep]] };
}

function unsupported(folder: string, family: string): InputError {
  return new InputError(
    folder,
    `Its tokenizer (${family}) cannot be built from the vocabulary alone.`,
    'Add its tokenizer.json, which save_pretrained writes in Python.',
  );
}

function wordPiece(folder: string, given: Settings, family: string): Settings {
  if (/japanese|bertweet|phobert|esm|roformer|mpnet/i.test(family))
    throw unsupported(folder, family);
  const settings: Settings = { ...BERT_TOKENS, ...given };
  const tokens = readText(join(folder, 'vocab.txt'))
    .replace(/\r?\n$/, '')
    .split(/\r?\n/);
  const vocab = Object.fromEntries(tokens.map((token, id) => [token, id]));
  return {
    added_tokens: addedTokens(folder, vocab, settings),
    normalizer: {
      type: 'BertNormalizer',
      clean_text: true,
      handle_chinese_chars: settings.tokenize_chinese_chars ?? true,
      strip_accents: settings.strip_accents ?? null,
      lowercase: settings.do_lower_case ?? true,
    },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    model: {
      type: 'WordPiece',
      vocab,
      unk_token: tokenText(settings.unk_token),
      continuing_subword_prefix: '##',
    },
    post_processor: enclosing('BertProcessing', vocab, settings),
  };
}

function bytePairs(folder: string, given: Settings, family: string): Settings {
  const [isRoberta, isQwen] = [/^(roberta|bart|longformer)/i.test(family), /^qwen/i.test(family)];
  if (!isRoberta && !isQwen && !/^(gpt|$)/i.test(family)) throw unsupported(folder, family);
  const settings: Settings = { ...(isRoberta ? ROBERTA_TOKENS : GPT2_TOKENS), ...given };
  const vocab = readJsonObject(join(folder, 'vocab.json')) as Vocabulary;
  const merges = readText(join(folder, 'merges.txt'))
    .split(/\r?\n/)
    .filter((line) => line !== '' && !line.startsWith('#version'));
  const bytes = {
    type: 'ByteLevel',
    add_prefix_space: settings.add_prefix_space ?? false,
    use_regex: !isQwen,
  };
  const qwenWords = {
    type: 'Split',
    pattern: { Regex: QWEN_WORDS },
    behavior: 'Isolated',
    invert: false,
  };
  const start = settings.add_bos_token
    ? [{ SpecialToken: { id: tokenText(settings.bos_token), type_id: 0 } }]
    : [];
  const [first, second] = ['A', 'B'].map((id, type_id) => [
    ...start,
    { Sequence: { id, type_id } },
  ]);
  return {
    added_tokens: addedTokens(folder, vocab, settings),
    normalizer: isQwen ? { type: 'NFC' } : null,
    pre_tokenizer: isQwen ? { type: 'Sequence', pretokenizers: [qwenWords, bytes] } : bytes,
    model: { type: 'BPE', vocab, merges },
    post_processor: isRoberta
      ? enclosing('RobertaProcessing', vocab, settings)
      : { type: 'TemplateProcessing', single: first, pair: [...first, ...second] },
  };
}
