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
