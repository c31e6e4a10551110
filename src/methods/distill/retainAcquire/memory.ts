// A ring of old batches, each with the teacher's logits.
import { allOf } from '../../../compute/numbers';
import type { Ledger } from '../../training/ledger';
import { Shelf } from '../dataFree/lessons';
import type { Pair } from '../dataFree/pair';
import type { Lesson } from '../dataFree/pupil';

export class Memory {
  private readonly shelf: Shelf;
  /** When each place was filled, counted from 1. An empty one has 0. */
  private readonly epochs: Float32Array;

  constructor(
    batches: number,
    size: number,
    pair: Pick<Pair, 'image' | 'classes'>,
    ledger: Ledger,
  ) {
    this.shelf = new Shelf('memory', size, pair, ledger);
    this.epochs = ledger.array('memory:epochs', batches);
  }

  /** In an empty place, or else in that of the oldest. */
  store(lesson: Lesson, epoch: number): void {
    const place = this.epochs.indexOf(this.epochs.reduce((a, b) => Math.min(a, b)));
    this.shelf.put(place, lesson);
    this.epochs[place] = epoch;
  }

  /** The oldest first. */
  all(): { epoch: number; lesson: Lesson }[] {
    return allOf(this.epochs.length)
      .filter((place) => this.epochs[place] > 0)
      .map((place) => ({ epoch: this.epochs[place], lesson: this.shelf.at(place) }))
      .sort((a, b) => a.epoch - b.epoch);
  }

  /** Undefined while it is empty. */
  draw(random: () => number): Lesson | undefined {
    const filled = this.epochs.filter(Boolean).length;
    return filled > 0 ? this.shelf.at(Math.floor(random() * filled)) : undefined;
  }
}
