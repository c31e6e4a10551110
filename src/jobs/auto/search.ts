// Goes through the candidates in their order, and leaves out those that can no longer win.
import { NEAR } from '../../methods/auto/ladders';
import { InputError } from '../../protocol/errors';
import { formatDuration } from '../../protocol/format';
import type { Search, SearchEntry } from '../../protocol/search';
import type { Bench, Measurement, Outcome, Ready } from './bench';
import { isTooLarge, withParameters, type Brief, type Candidate } from './brief';

/** A model has to be this much smaller than another to count as smaller. */
const SMALLER = 0.97;
/** In points: this close to the original, nothing is left to win. */
const PARITY = 0.05;

export interface Tried extends Measurement, Pick<Ready, 'resumes'> {
  candidate: Candidate;
  entry: SearchEntry;
  /** What sizes are compared by before a run: the bytes of a quantization, and otherwise its rung. */
  size: number;
}

/** Makes the very model that was measured, and scores it on the test examples. */
export function stepOf({
  candidate,
  tuned,
  pinned,
}: Pick<Tried, 'candidate' | 'tuned' | 'pinned'>): Candidate['step'] {
  return withParameters(candidate.step, { ...tuned, ...pinned, scored_on: 'test' });
}

export class Searcher {
  readonly entries: SearchEntry[] = [];
  private readonly tried: Tried[] = [];
  private readonly closed = new Set<Candidate['ladder']>();
  private readonly started = performance.now();

  /** `known` are outcomes by label, from the parts of a search on a cluster. They take no time. */
  constructor(
    private readonly brief: Brief,
    private readonly position: number,
    private readonly known = new Map<string, Outcome>(),
  ) {}

  get secondsLeft(): number {
    return this.brief.budgetSeconds - (performance.now() - this.started) / 1000;
  }

  /** The smallest of those that meet an accuracy goal, and otherwise the most accurate. */
  get leader(): Tried | undefined {
    const byAccuracy = this.tried.toSorted(
      (a, b) => this.riskOf(a) - this.riskOf(b) || a.divergence - b.divergence,
    );
    const passing = byAccuracy.filter((each) => this.passes(each));
    const least = Math.min(...passing.map(({ size }) => size));
    return passing.find(({ size }) => SMALLER * size <= least) ?? byAccuracy.at(0);
  }

  get standing(): Search {
    const { brief, position, entries, leader } = this;
    const { goal, maxLoss, budgetSeconds } = brief;
    const chosen = leader && entries.indexOf(leader.entry);
    return {
      position,
      goal,
      maxLoss,
      budgetSeconds,
      samples: leader?.samples ?? 0,
      entries,
      chosen,
    };
  }

  async search(bench: Bench): Promise<void> {
    for (const candidate of this.brief.candidates) {
      if (this.closed.has(candidate.ladder) || this.isOutdone(this.sizeOf(candidate))) continue;
      const entry: SearchEntry = {
        label: candidate.label,
        method: candidate.ladder.method,
        status: 'running',
      };
      const settle = (status: SearchEntry['status'], reason: string): void => {
        Object.assign(entry, { status, reason });
        if (!this.entries.includes(entry)) this.entries.push(entry);
        // With an accuracy goal, one that follows another may still be of use at a smaller size.
        const hasLead = this.tried.some(
          (each) => each.candidate.ladder === candidate.ladder.follows,
        );
        if (status !== 'dropped' || this.brief.maxLoss === undefined || !hasLead)
          this.closed.add(candidate.ladder);
      };
      const pointless = this.whyPointless(candidate);
      if (pointless || (this.secondsLeft <= 0 && !this.known.has(candidate.label))) {
        settle(pointless ? 'dropped' : 'unfinished', pointless ?? 'No time was left.');
        continue;
      }
      const ready = await bench.ready(candidate);
      if (ready instanceof InputError) {
        settle('refused', ready.problem);
        continue;
      }
      const size = this.sizeOf(candidate, ready);
      if (this.isOutdone(size) || isTooLarge(this.brief, candidate, ready.bytes)) continue;
      this.entries.push(entry);
      const outcome = this.known.get(candidate.label) ?? (await this.runInTime(candidate, ready));
      if ('status' in outcome) settle(outcome.status, outcome.reason);
      else if (outcome.bytes > (this.brief.maxBytes ?? Infinity))
        settle('refused', 'It came out too large.');
      else this.record({ ...outcome, candidate, entry, size, resumes: ready.resumes });
    }
  }

  private record(tried: Tried): void {
    const { candidate, entry, loss, margin, bytes, seconds } = tried;
    const { kind, step } = stepOf(tried);
    Object.assign(entry, { status: 'measured', loss, bytes, seconds, step: { [kind]: step } });
    if (this.brief.maxLoss !== undefined) entry.margin = margin;
    this.tried.push(tried);
    // Smaller ones would lose more, and only an accuracy goal that is met asks for them.
    if (!this.passes(tried)) this.closed.add(candidate.ladder);
  }

  /** Leaves the time that writing the result will take, whether that is the leader or this one. */
  private async runInTime({ ladder }: Candidate, ready: Ready): Promise<Outcome> {
    const { leader, tried } = this;
    const quickest = tried.length > 0 ? Math.min(...tried.map(({ seconds }) => seconds)) : 0;
    const isQuickToRedo = !leader || leader.resumes || Object.keys(leader.tuned).length > 0;
    const left = this.secondsLeft - 2 * quickest - (isQuickToRedo ? 0 : leader.seconds);
    const allowed = ready.resumes ? left : left / 2;
    const expected =
      tried.findLast(({ candidate }) => candidate.ladder === ladder)?.seconds ??
      ready.seconds ??
      quickest;
    if (expected < allowed) return ready.run(allowed);
    return {
      status: 'unfinished',
      reason: `It would take about ${formatDuration(expected)}, more than was left.`,
    };
  }

  /** Of many candidates that change many answers, some would meet an accuracy goal by luck alone. */
  private riskOf({ loss, margin }: Measurement): number {
    return this.brief.maxLoss === undefined ? loss : loss + margin;
  }

  private passes(measured: Measurement): boolean {
    return this.riskOf(measured) <= (this.brief.maxLoss ?? -Infinity);
  }

  /** Without `ready`, the bytes of a quantization are not known yet. */
  private sizeOf({ rung }: Candidate, ready?: Ready): number {
    return this.brief.kind === 'quantize' ? (ready?.bytes ?? 0) : 2 ** -rung;
  }

  private isOutdone(size: number): boolean {
    return this.tried.some((other) => this.passes(other) && size > SMALLER * other.size);
  }

  private whyPointless({ ladder: { follows }, rung }: Candidate): string | undefined {
    const { brief, leader, tried } = this;
    if (brief.maxLoss === undefined && brief.endsAtParity && leader && leader.loss <= PARITY)
      return `${leader.entry.label} already loses nothing.`;
    if (!follows) return undefined;
    const cheaper = tried.findLast(
      ({ candidate }) => candidate.ladder === follows && candidate.rung <= rung,
    );
    if (!cheaper) return `It builds on ${follows.method}, which was not measured.`;
    const behind = cheaper.loss - (brief.maxLoss ?? leader?.loss ?? 0);
    return behind > NEAR
      ? `Its cheaper relative, ${cheaper.entry.label}, is ${behind.toFixed(1)} points behind.`
      : undefined;
  }
}
