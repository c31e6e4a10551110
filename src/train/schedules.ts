/** What is left of the rate, by how far training has come since its warm-up. */
const DECAYS = {
  constant: (): number => 1,
  linear: (done: number): number => 1 - done,
  cosine: (done: number): number => (1 + Math.cos(Math.PI * done)) / 2,
};

export interface Schedule {
  /** The learning rate at its peak. */
  rate: number;
  /** Constant by default. The others reach 0 after the last step. */
  decay?: keyof typeof DECAYS;
  /** Steps over which the rate first rises from 0. */
  warmup?: number;
}

/** The learning rate of a step, counted from 0, as transformers' schedulers give it. */
export function rateAt(
  { rate, decay = 'constant', warmup = 0 }: Schedule,
  step: number,
  steps: number,
): number {
  return rate * (step < warmup ? step / warmup : DECAYS[decay]((step - warmup) / (steps - warmup)));
}

/** A rate that falls to a tenth whenever the loss has not improved for `patience` steps. */
export class Plateau {
  private best = Infinity;
  private waited = 0;

  constructor(
    public rate: number,
    private readonly patience: number,
    private readonly floor = 1e-4,
  ) {}

  see(loss: number): void {
    if (loss < this.best * (1 - 1e-4)) [this.best, this.waited] = [loss, 0];
    else if (++this.waited > this.patience)
      [this.rate, this.waited] = [Math.max(this.rate / 10, Math.min(this.rate, this.floor)), 0];
  }
}
