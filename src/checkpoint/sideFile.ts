import { join } from 'node:path';
import type { Checkpoint } from './types';

const OF_TOKENIZER =
  /^(tokenizer|special_tokens_map|added_tokens|vocab\.|merges\.|spiece\.|sentencepiece\.|spm\.|chat_template)/;

/** Where a file beside a model's weights would be. An adapter may bring a tokenizer of its own. */
export function sideFile({ folder, tokenizerFolder }: Checkpoint, name: string): string {
  return join(OF_TOKENIZER.test(name) ? (tokenizerFolder ?? folder) : folder, name);
}
