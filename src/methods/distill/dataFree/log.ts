// What is noted while the student learns, thinned as it comes so that long runs stay small.
import { groupBy } from '../../../analysis/modules';
import { sum } from '../../../compute/numbers';

/** What was found after a leg. */
export interface Check {
  /** Rounds done. */
  round: number;
  /** With the teacher, on the images saved at each check up to this one. */
  agreements: number[];
  /** How often the teacher gave each class to this check's images. */
  answers: number[];
}

/** By line, and by the last round of a stretch. */
type Tallies = Record<string, Record<number, [total: number, count: number]>>;

/** By name: the mean of each stretch, at its last round. */
export type Lines = Map<string, [round: number, mean: number][]>;

const MOST_POINTS = 40;

export class Log {
  readonly tallies: Tallies = {};

  constructor(private readonly rounds: number) {}

  add(round: number, figures: Record<string, number>): void {
    const stretch = Math.ceil(this.rounds / MOST_POINTS);
    const end = Math.min(this.rounds, stretch * (Math.floor(round / stretch) + 1));
    for (const [line, value] of Object.entries(figures)) {
      const [total, count] = (this.tallies[line] ??= {})[end] ?? [0, 0];
      this.tallies[line][end] = [total + value, count + 1];
    }
  }

  /** From the tallies of all legs. A stretch may lie in two. */
  static linesOf(legs: Tallies[]): Lines {
    const lineOf = (line: string): [number, number][] => {
      const parts = legs.flatMap((tallies) => Object.entries(tallies[line] ?? {}));
      return [...groupBy(parts, ([end]) => end)].map(([end, each]) => {
        const [total, count] = [0, 1].map((at) => sum(each.map(([, tally]) => tally[at])));
        return [Number(end), Number((total / count).toPrecision(4))];
      });
    };
    return new Map([...new Set(legs.flatMap(Object.keys))].map((line) => [line, lineOf(line)]));
  }
}
