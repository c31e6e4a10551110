import type { CurveChart, ImagesChart } from './charts';
import type { Search } from './search';

export interface Progress {
  stage: string;
  /** From 0 to 1. */
  fraction: number;
  /** Absent until enough work is done to judge the pace. */
  secondsLeft?: number;
  /** While something is being trained. */
  loss?: number;
  curve?: CurveChart;
  /** While images are being synthesized. */
  images?: ImagesChart;
  /** While a method is being chosen. */
  search?: Search;
}

export type ProgressListener = (progress: Progress) => void;

const REPORT_EVERY_MS = 100;
const ESTIMATE_AFTER_MS = 400;

/** Turns units of finished work into throttled progress reports with the time left. */
export class ProgressMeter {
  private readonly started = Date.now();
  private reported = this.started;
  private done = 0;

  constructor(
    private readonly stage: string,
    private total: number,
    private readonly listener?: ProgressListener,
  ) {
    listener?.({ stage, fraction: 0 });
  }

  /** Takes out work that turns out not to be needed. */
  drop(units: number): void {
    this.total -= units;
  }

  advance(units: number): void {
    this.done += units;
    const now = Date.now();
    if (now - this.reported < REPORT_EVERY_MS || this.done === 0) return;
    this.reported = now;
    const fraction = Math.min(1, this.done / this.total);
    const elapsed = now - this.started;
    const secondsLeft =
      elapsed < ESTIMATE_AFTER_MS ? undefined : (elapsed * (1 / fraction - 1)) / 1000;
    this.listener?.({ stage: this.stage, fraction, secondsLeft });
  }
}
