// Counts what a merge does to each weight: conflicts, winners, agreement and change kept.
import { kernels, type Pointer } from '../compute/kernels';
import { allocate, allocateZeroed, doublesAt, wordsAt, type Rows } from '../compute/memory';
import { addInto } from '../compute/numbers';

export interface Counts {
  conflicts: number;
  /** Per expert. The weights that nobody won were left at the base. */
  wins: number[];
  /** Per pair of experts, in the order of `expertPairs`: equal signs, then opposite signs. */
  signs: number[];
  /** Per expert: its change times the merged change, and times itself. */
  changeProducts: number[];
  squaredChanges: number[];
}

export function expertPairs(experts: number): [number, number][] {
  const pairs: [number, number][] = [];
  for (let first = 0; first < experts; first++) {
    for (let second = first + 1; second < experts; second++) pairs.push([first, second]);
  }
  return pairs;
}

const LISTS = ['wins', 'signs', 'changeProducts', 'squaredChanges'] as const;

export function sumCounts(parts: Counts[]): Counts {
  const total: Counts = {
    conflicts: 0,
    wins: [],
    signs: [],
    changeProducts: [],
    squaredChanges: [],
  };
  for (const part of parts) {
    total.conflicts += part.conflicts;
    for (const list of LISTS) addInto(total[list], part[list]);
  }
  return total;
}

/** Carries the counts of a sample over to the tensor it stands for. */
export function scaleCounts(counts: Counts, factor: number): Counts {
  const scaled = { ...counts, conflicts: counts.conflicts * factor };
  for (const list of LISTS) scaled[list] = counts[list].map((count) => count * factor);
  return scaled;
}

/** Gathers `Counts` chunk by chunk. Lengths include the padding, which counts for nothing. */
export class Tally {
  private conflicts = 0;
  private readonly pairs: [number, number][];
  private readonly winsByLane: Pointer;
  private readonly wins: number[] = [];
  private readonly signs: Pointer;
  private readonly changeProducts: number[] = [];
  private readonly squaredChanges: number[] = [];

  constructor(experts: number) {
    this.pairs = expertPairs(experts);
    this.winsByLane = allocate(experts * 16);
    this.signs = allocateZeroed(this.pairs.length * 16);
  }

  countVotes(votes: Rows, result: Pointer, winner: 'nearest' | 'largest', length: number): void {
    const lanes = 4 * votes.pointers.length;
    wordsAt(this.winsByLane, lanes).fill(0);
    this.conflicts += kernels.countVotes(
      this.winsByLane,
      ...votes.span,
      result,
      winner === 'nearest',
      length,
    );
    const counts = wordsAt(this.winsByLane, lanes);
    for (let lane = 0; lane < lanes; lane++)
      this.wins[lane >> 2] = (this.wins[lane >> 2] ?? 0) + counts[lane];
  }

  countAgreement({ pointers }: Rows, length: number): void {
    this.pairs.forEach(([first, second], pair) =>
      kernels.countSigns(this.signs + pair * 16, pointers[first], pointers[second], length),
    );
  }

  measureChangeKept({ pointers }: Rows, result: Pointer, scale: number, length: number): void {
    addInto(
      this.changeProducts,
      pointers.map((change) => scale * kernels.dot(change, result, length)),
    );
    addInto(
      this.squaredChanges,
      pointers.map((change) => kernels.dot(change, change, length)),
    );
  }

  counts(): Counts {
    const { conflicts, wins, changeProducts, squaredChanges } = this;
    return {
      conflicts,
      wins,
      signs: [...doublesAt(this.signs, this.pairs.length * 2)],
      changeProducts,
      squaredChanges,
    };
  }
}
