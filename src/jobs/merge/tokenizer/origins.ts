// Where each row of a model's view comes from.
import type { VocabularyTensors } from '../../../checkpoint/tokens/tensors';
import type { Checkpoint } from '../../../checkpoint/types';
import type { Tokenizer } from './read';

export interface Member extends VocabularyTensors {
  model: Checkpoint;
  tokenizer: Tokenizer;
  /** Its row for each token of the output, or -1. */
  rowOf: Int32Array;
}

/** What the recipe says of one token. Without a donor, the row is zero. */
export interface TokenRule {
  from?: { donor: Member; row: number };
  force: boolean;
}

export const ORIGINS = ['own', 'moved', 'borrowed', 'averaged', 'zero'] as const;

export interface RowOrigins {
  /** For each donor, its row for each token of the output, or -1. */
  donors: Map<Member, Int32Array>;
  counts: Record<(typeof ORIGINS)[number], number>;
}

/**
 * A row that `member` lacks is the recipe's, else the base's, else the mean of the `peers` that
 * have the token, else zero.
 */
export function rowOrigins(
  member: Member,
  peers: Member[],
  base: Member | undefined,
  rules: Map<number, TokenRule>,
): RowOrigins {
  const { length } = member.rowOf;
  const donors = new Map<Member, Int32Array>();
  const counts = { own: 0, moved: 0, borrowed: 0, averaged: 0, zero: 0 };
  const take = (id: number, donor: Member, row: number): void => {
    const rows = donors.get(donor) ?? new Int32Array(length).fill(-1);
    rows[id] = row;
    donors.set(donor, rows);
  };
  member.rowOf.forEach((own, id) => {
    const rule = rules.get(id);
    if (own >= 0 && !rule?.force) {
      take(id, member, own);
      counts[own === id ? 'own' : 'moved']++;
    } else if (rule) {
      if (rule.from) take(id, rule.from.donor, rule.from.row);
      counts[rule.from ? 'borrowed' : 'zero']++;
    } else {
      const having = peers.filter(({ rowOf }) => rowOf[id] >= 0);
      const lenders = base && having.includes(base) ? [base] : having;
      for (const lender of lenders) take(id, lender, lender.rowOf[id]);
      counts[lenders.length > 1 ? 'averaged' : lenders.length > 0 ? 'borrowed' : 'zero']++;
    }
  });
  return { donors, counts };
}
