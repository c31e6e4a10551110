// The methods that a form lists.
import type { MethodInfo } from '../../src/protocol/methods';
import type { Choice } from './controls';

export interface Offer {
  method: MethodInfo;
  /** Why it cannot be used, if it cannot. */
  obstacle?: string;
}

export function needOfData({ needs }: MethodInfo): string {
  return `needs ${needs.labels ? 'labelled ' : ''}data`;
}

/** Otherwise they keep the catalog's order, so the first is the recommended one. */
export function usableFirst<Each extends Offer>(offers: Each[]): Each[] {
  return offers.toSorted((a, b) => Number(Boolean(a.obstacle)) - Number(Boolean(b.obstacle)));
}

export function choicesOf(offers: Offer[], recommends = true): Choice[] {
  return offers.map(({ method: { id, title, advanced }, obstacle }, rank) => {
    const remark = obstacle ?? (recommends && rank === 0 && !advanced ? 'recommended' : undefined);
    return {
      value: id,
      label: remark ? `${title} (${remark})` : title,
      disabled: obstacle !== undefined,
    };
  });
}
