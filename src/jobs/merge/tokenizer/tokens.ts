// Decides which tokens the output has, and in which order.
import { InputError } from '../../../protocol/errors';
import { addedToken, type Merge, type Tokenizer, type TokenTable } from './read';

/** A tokenizer, and how many of its ids have a row in its model. */
export interface TokenizerInUse {
  tokenizer: Tokenizer;
  rows: number;
}

/** Tokenizers of one kind spell the same text alike. */
export function kindOf({ definition, model }: Tokenizer): string {
  const steps = JSON.stringify([definition.normalizer, definition.pre_tokenizer]);
  const marks = [model.continuing_subword_prefix, model.end_of_word_suffix].filter(Boolean);
  if (steps.includes('"▁"')) marks.push('▁');
  const level = steps.includes('"ByteLevel"') ? 'byte-level ' : '';
  return `${level}${String(model.type)}${marks.length > 0 ? ` with ${marks.join(' and ')}` : ''}`;
}

function productOf({ model }: Tokenizer, [left, right]: Merge): string {
  const prefix = model.continuing_subword_prefix;
  return left + (typeof prefix === 'string' ? right.slice(prefix.length) : right);
}

function append({ ids }: TokenTable, token: string): void {
  if (!ids.has(token)) ids.set(token, ids.size);
}

function usedTokens({ tokenizer, rows }: TokenizerInUse): string[] {
  return [...tokenizer.ids].filter(([, id]) => id < rows).map(([token]) => token);
}

function checkKinds([first, ...others]: Tokenizer[]): void {
  const stranger = others.find((other) => kindOf(other) !== kindOf(first));
  if (!stranger) return;
  throw new InputError(
    stranger.place.path,
    `Its tokenizer is ${kindOf(stranger)}, and that of ${first.place.label} is ${kindOf(first)}, so there is no union of the two.`,
    'Set the tokenizer\'s source to "base" or to one model.',
  );
}

/**
 * The first tokenizer's tokens in their order, then the others' ordinary tokens, then their added
 * ones, then `extra`. The others' merges come last and only make new tokens, so text is split as
 * the first splits it until a new token applies.
 */
export function uniteTokens(members: TokenizerInUse[], extra: string[]): TokenTable {
  checkKinds(members.map(({ tokenizer }) => tokenizer));
  const table: TokenTable = { ids: new Map(), pieces: new Map(), added: new Map(), merges: [] };
  const used = members.map(usedTokens);
  members.forEach(({ tokenizer }, index) => {
    for (const token of used[index]) {
      const flags = tokenizer.added.get(token);
      if (flags && !table.added.has(token)) table.added.set(token, flags);
    }
  });
  members.forEach(({ tokenizer }, index) => {
    const fresh = new Set<string>();
    for (const token of used[index]) {
      if (index === 0 || !table.added.has(token)) append(table, token);
      const score = tokenizer.pieces.get(token);
      if (score === undefined || table.pieces.has(token)) continue;
      table.pieces.set(token, score);
      fresh.add(token);
    }
    for (const merge of tokenizer.merges) {
      if (fresh.has(productOf(tokenizer, merge)) && merge.every((part) => table.pieces.has(part)))
        table.merges.push(merge);
    }
  });
  for (const token of table.added.keys()) append(table, token);
  for (const token of extra.filter((text) => !table.ids.has(text))) {
    table.added.set(token, addedToken(token));
    append(table, token);
  }
  return table;
}
