// Progress of a job that trains, with the loss curve of the part that is running.
import { sum } from '../compute/numbers';
import { split, whole } from '../compute/spans';
import type { CurveChart, ImagesChart } from '../protocol/charts';
import { ProgressMeter, type ProgressListener } from '../protocol/progress';

const MOST_POINTS = 60;

/** Means over equal runs of steps, so that a long curve stays small and smooth. */
export function thinned(losses: number[]): [number, number][] {
  const size = Math.max(1, Math.ceil(losses.length / MOST_POINTS));
  return [...split(whole(losses.length), size)].map(({ start, count }) => [
    start + count,
    Number((sum(losses.slice(start, start + count)) / count).toPrecision(4)),
  ]);
}

export class LossMeter {
  private readonly meter: ProgressMeter;
  private stage = 'Preparing';
  private lines: { label: string; losses: number[] }[] = [];
  private latest?: number;
  private draw?: () => ImagesChart;

  /** `total` is the work of the whole job, in the units that `record` is given. */
  constructor(total: number, listener?: ProgressListener) {
    this.meter = new ProgressMeter(
      this.stage,
      total,
      listener &&
        ((progress) =>
          listener({
            ...progress,
            stage: this.stage,
            images: this.draw?.(),
            ...(this.latest !== undefined && { loss: this.latest, curve: this.curve() }),
          })),
    );
  }

  /** Starts a new curve with these lines. */
  begin(stage: string, labels: string[] = []): void {
    this.stage = stage;
    this.lines = labels.map((label) => ({ label, losses: [] }));
    this.latest = this.draw = undefined;
  }

  /** Until the next stage. They are drawn only when progress is reported. */
  show(draw: () => ImagesChart): void {
    this.draw = draw;
  }

  /** One step: a loss for each line. */
  record(losses: number[], work = 1): void {
    losses.forEach((loss, line) => this.lines[line].losses.push(loss));
    if (losses.length > 0) this.latest = sum(losses) / losses.length;
    this.meter.advance(work);
  }

  /** For work that an earlier run has done, which says nothing of the pace. */
  skip(work: number): void {
    this.meter.drop(work);
  }

  curve(): CurveChart {
    return {
      kind: 'curve',
      title: this.stage,
      x: { label: 'Step', format: 'number' },
      y: { label: 'Loss', format: 'number', log: true },
      series: this.lines.map(({ label, losses }) => ({ label, points: thinned(losses) })),
    };
  }
}
