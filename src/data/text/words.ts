// Words repeat, so tokenizing each one once is several times faster than tokenizing the text.
import { isRecord } from '../../checkpoint/files';
import type { Settings } from '../settings';
import { tokenText } from './definition';

/** Cuts a text only at places that no token reaches across. */
export type WordCutter = (text: string) => string[];

const RARE_CHINESE =
  /[\u{20000}-\u{2a6df}\u{2a700}-\u{2b81f}\u{2b920}-\u{2ceaf}\u{2f800}-\u{2fa1f}]/gu;

/** Undefined for a tokenizer of which no such places are known. */
export function wordCutterFor(definition: Settings): WordCutter | undefined {
  const { normalizer, pre_tokenizer: splitter } = definition;
  const added = (definition.added_tokens as unknown[]).filter(isRecord);
  if (!isRecord(splitter) || added.some((token) => tokenText(token).includes(' ') || token.rstrip))
    return undefined;
  if (splitter.type === 'ByteLevel' && splitter.use_regex !== false && !normalizer)
    return (text) => text.split(/(?<=\S)(?= )/);
  if (
    splitter.type !== 'BertPreTokenizer' ||
    !isRecord(normalizer) ||
    normalizer.type !== 'BertNormalizer'
  )
    return undefined;
  // Unlike transformers, the library gives a last Σ its final form and overlooks the rarer characters.
  return (text) => {
    const cased = normalizer.lowercase ? text.replaceAll('Σ', 'σ') : text;
    return (normalizer.handle_chinese_chars ? cased.replace(RARE_CHINESE, ' $& ') : cased).split(
      ' ',
    );
  };
}
