// Text to token ids. The library splits; truncating and lining up words are done here.
import { Tokenizer } from '@huggingface/tokenizers';
import { withinTime } from '../../compute/patience';
import { InputError, messageOf } from '../../protocol/errors';
import { countIn } from '../settings';
import type { DataTarget } from '../types';
import { readTokenizerFiles, tokenText } from './definition';
import { wordCutterFor, type WordCutter } from './words';

export interface Encoded {
  ids: Int32Array;
  /** Absent where they are all 0. */
  types?: number[];
}

/** For a tokenizer that brings regular expressions of its own. */
const PATIENCE_MS = { least: 900, perCharacter: 0.1, perLoadedByte: 0.002 };

function tooSlow(): Error {
  return new Error('its patterns take too long to match');
}

export class Encoder {
  /** The most tokens that the tokenizer's settings allow. */
  readonly limit?: number;
  readonly padId?: number;
  private readonly tokenizer: Tokenizer;
  private readonly folder: string;
  private readonly hasTypes: boolean;
  private readonly spacesBelongToWords: boolean;
  private readonly hasPatterns: boolean;
  private readonly cutWords?: WordCutter;
  private readonly knownWords = new Map<string, string[]>();

  constructor(private readonly target: DataTarget) {
    const { folder, definition, settings } = readTokenizerFiles(target);
    const uses = (part: string, type: string): boolean =>
      JSON.stringify(definition[part] ?? null).includes(`"${type}"`);
    const load = (): Tokenizer => new Tokenizer(definition, settings);
    try {
      // Loading puts the added tokens through the normalizer.
      this.tokenizer = uses('normalizer', 'Regex')
        ? withinTime(
            PATIENCE_MS.least + PATIENCE_MS.perLoadedByte * JSON.stringify(definition).length,
            load,
            tooSlow,
          )
        : load();
    } catch (error) {
      throw new InputError(
        folder,
        `Its tokenizer cannot be loaded (${messageOf(error)}).`,
        'Download or save the tokenizer files again.',
      );
    }

    this.folder = folder;
    this.limit = countIn(settings, 'model_max_length', 'max_len');
    this.padId = this.tokenizer.token_to_id(tokenText(settings.pad_token));
    this.hasTypes =
      target.config?.type_vocab_size !== 1 && !uses('post_processor', 'RobertaProcessing');
    this.spacesBelongToWords = uses('pre_tokenizer', 'ByteLevel');
    this.hasPatterns = uses('pre_tokenizer', 'Regex') || uses('normalizer', 'Regex');
    this.cutWords = wordCutterFor(definition);
  }

  /** Without special tokens. */
  split(text: string): string[] {
    const work = (): string[] => this.splitByWords(text);
    const patience = PATIENCE_MS.least + PATIENCE_MS.perCharacter * text.length;
    return this.guarded(() => (this.hasPatterns ? withinTime(patience, work, tooSlow) : work()));
  }

  /** The library checks little as it loads a definition, and fails on a wrong one later. */
  private guarded<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw new InputError(
        this.folder,
        `Its tokenizer does not work (${messageOf(error)}).`,
        'Download or save the tokenizer files again.',
      );
    }
  }

  private splitByWords(text: string): string[] {
    const { cutWords, knownWords, tokenizer } = this;
    if (!cutWords) return tokenizer.tokenize(text);
    const tokens: string[] = [];
    for (const word of cutWords(text)) {
      let pieces = knownWords.get(word);
      if (!pieces) knownWords.set(word, (pieces = tokenizer.tokenize(word)));
      for (const piece of pieces) tokens.push(piece);
    }
    return tokens;
  }

  /** One word of a sentence that is given as a list. */
  splitWord(word: string): string[] {
    return this.split(this.spacesBelongToWords ? ` ${word}` : word);
  }

  /** How many special tokens come before a text, and how many there are in all. */
  specialTokens(isPair: boolean): { before: number; count: number } {
    const { tokens } = this.enclose([''], isPair ? [''] : undefined);
    return { before: tokens.indexOf(''), count: tokens.filter(Boolean).length };
  }

  /** Adds the special tokens. */
  encode(first: string[], second?: string[]): Encoded {
    const { tokens, types } = this.enclose(first, second);
    const size = countIn(this.target.config, 'vocab_size') ?? Infinity;
    const ids = new Int32Array(tokens.length);
    tokens.forEach((token, index) => {
      const id = this.tokenizer.token_to_id(token) ?? this.tokenizer.model?.unk_token_id;
      if (id === undefined || id >= size) {
        const problem =
          id === undefined
            ? `Its tokenizer has no id for "${token}".`
            : `Its tokenizer gives "${token}" the id ${id}, and the model's vocab_size is ${size}.`;
        throw new InputError(
          this.folder,
          problem,
          'Use the tokenizer that the model was trained with.',
        );
      }
      ids[index] = id;
    });
    return { ids, types: this.hasTypes && types?.some(Boolean) ? types : undefined };
  }

  private enclose(first: string[], second?: string[]): { tokens: string[]; types?: number[] } {
    const done = this.guarded(() =>
      this.tokenizer.post_processor?.post_process(first, second ?? null, true),
    );
    if (!done) return { tokens: first.concat(second ?? []) };
    return { tokens: done.tokens.concat(done.tokens_pair ?? []), types: done.token_type_ids };
  }
}

/** The lengths that fit two texts into `room` tokens, taking from the longer first. */
export function truncatedLengths(first: number, second: number, room: number): [number, number] {
  if (first + second <= room) return [first, second];
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first > second ? [room - shorter, shorter] : [shorter, room - shorter];
}
