// Checks the recipe's `tokens`, and finds the rows that they name.
import { closest } from 'fastest-levenshtein';
import { InputError } from '../../../protocol/errors';
import { formatInteger } from '../../../protocol/format';
import type { TokenizerSettings, TokenSource } from '../../../protocol/recipe';
import type { Member, TokenRule } from './origins';
import type { TokenTable } from './read';

function rowNamed(subject: string, donor: Member, token: string): number {
  const row = donor.tokenizer.ids.get(token);
  if (row !== undefined && row < donor.rows) return row;
  const { label } = donor.model;
  const advice =
    row === undefined
      ? `Did you mean ${JSON.stringify(closest(token, [...donor.tokenizer.ids.keys()]))}? To start from another token's row, use the kind model_token.`
      : 'Its tokenizer has the token, but its embedding ends before it. Choose another source.';
  throw new InputError(subject, `${label} has no row for ${JSON.stringify(token)}.`, advice);
}

async function originOf(
  token: string,
  source: TokenSource,
  memberAt: (path: string) => Promise<Member>,
): Promise<TokenRule['from']> {
  const subject = `Token ${JSON.stringify(token)}`;
  if (typeof source === 'string') {
    const donor = await memberAt(source);
    return { donor, row: rowNamed(subject, donor, token) };
  }
  if (source.kind === 'zero') return undefined;
  const { token: other, token_id: row } = source;
  const donor = await memberAt(source.model);
  if (other !== undefined && row === undefined)
    return { donor, row: rowNamed(subject, donor, other) };
  if (other !== undefined || row === undefined)
    throw new InputError(
      subject,
      'Its source needs either token or token_id.',
      'Give one of them.',
    );
  if (Number.isInteger(row) && row >= 0 && row < donor.rows) return { donor, row };
  throw new InputError(
    subject,
    `${donor.model.label} has no row ${row}.`,
    `Give a token_id from 0 to ${formatInteger(donor.rows - 1)}.`,
  );
}

/** By the token's id in the output. */
export async function tokenRules(
  { tokens = {} }: TokenizerSettings,
  { ids }: TokenTable,
  memberAt: (path: string) => Promise<Member>,
): Promise<Map<number, TokenRule>> {
  const rules = new Map<number, TokenRule>();
  for (const [token, { source, force = false }] of Object.entries(tokens)) {
    const id = ids.get(token);
    if (id === undefined || token === '')
      throw new InputError('tokenizer.tokens', 'A token cannot be empty.', 'Remove it.');
    rules.set(id, { from: await originOf(token, source, memberAt), force });
  }
  return rules;
}
