// A step whose method is "auto": a search, and then the plain step that it chose.
import type { Destination } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { InputError } from '../../protocol/errors';
import { formatBytes, formatDuration } from '../../protocol/format';
import type { Report } from '../../protocol/merge';
import type { Progress } from '../../protocol/progress';
import { AUTO, type Search, type SearchEntry } from '../../protocol/search';
import type { WritingStep } from '../recipe/order';
import { overlapping } from '../running/examples';
import type { Sharing, Writing } from '../writing';
import { asRefusal, Bench, pointsLost, type Outcome, type Preparer } from './bench';
import { briefOf, isTooLarge, withParameters, type Brief, type Candidate } from './brief';
import { Searcher, stepOf, type Tried } from './search';

export interface AutoOrder {
  /** It is one of the recipe's, and becomes the plain step that was chosen, which the output records. */
  asked: WritingStep;
  position: number;
  hasStudent: boolean;
  destination: Destination;
  prepare: Preparer;
}

/** Learning from all of the data takes about twice as long as from half. */
const REFIT = 2.2;

interface Prepared {
  candidate: Candidate;
  writing: Writing;
}

function tooSlow({ label }: Candidate, seconds: number): InputError {
  return new InputError(
    'Parameter "time_budget"',
    `${label} would take about ${formatDuration(seconds)}.`,
    'Raise it, or name a method and give it fewer steps.',
  );
}

async function firstThatFits(
  { unmeasured, maxBytes = Infinity, budgetSeconds }: Brief,
  prepare: Preparer,
  context: Context,
): Promise<Prepared> {
  let refusal: InputError | undefined;
  let least = Infinity;
  for (const candidate of unmeasured) {
    const writing = await prepare(candidate.step, context).catch(asRefusal);
    if (writing instanceof InputError) refusal = writing;
    else if (writing.bytes > maxBytes) least = Math.min(least, writing.bytes);
    else if (writing.seconds && writing.seconds > budgetSeconds)
      refusal = tooSlow(candidate, writing.seconds);
    else return { candidate, writing };
  }
  if (least < Infinity)
    throw new InputError(
      'Parameter "size_mb"',
      `The model takes at least ${formatBytes(least)}.`,
      'Raise it, or prune or distill the model first.',
    );
  throw refusal ?? new Error('There is no method to fall back on.');
}

/** For a search that measured nothing: what needs no data, in the time that is left. */
async function lastResort(
  brief: Brief,
  { entries, secondsLeft }: Searcher,
  prepare: Preparer,
  context: Context,
): Promise<Candidate> {
  const late = { ...brief, budgetSeconds: Math.max(0, secondsLeft) };
  const found = await firstThatFits(late, prepare, context).catch(asRefusal);
  if (!(found instanceof InputError)) return found.candidate;
  const reasons = entries.slice(0, 3).map(({ label, reason }) => `${label}: ${reason}`);
  throw new InputError(
    `Method "${AUTO}"`,
    ['No candidate could be measured.', ...reasons].join(' '),
    'Raise time_budget, or name a method.',
  );
}

/** The cheapest candidate shows what is wrong with the models or the data, before any work. */
async function firstThatApplies(
  brief: Brief,
  prepare: Preparer,
  context: Context,
): Promise<Prepared> {
  if (!brief.hasData) return firstThatFits(brief, prepare, context);
  if (brief.maxBytes !== undefined) await firstThatFits(brief, prepare, context);
  const [first] = brief.candidates;
  const writing = await prepare(withParameters(first.step, { scored_on: 'validation' }), context);
  const { seconds = 0 } = writing;
  if (seconds > brief.budgetSeconds) throw tooSlow(first, seconds);
  return { candidate: first, writing };
}

function presumed({ label, step: { kind, step } }: Candidate): SearchEntry {
  const reason = 'Taken from the published results.';
  return { label, method: step.method, status: 'presumed', reason, step: { [kind]: step } };
}

function showing(
  searcher: Searcher,
  { budgetSeconds }: Brief,
  { onProgress }: Context,
): (progress: Progress) => void {
  return (progress) => {
    const { standing, secondsLeft } = searcher;
    onProgress?.({
      ...progress,
      stage: `Trying ${standing.entries.at(-1)?.method ?? 'methods'}`,
      fraction: Math.min(1, 1 - secondsLeft / budgetSeconds),
      secondsLeft: undefined,
      search: {
        ...standing,
        entries: standing.entries.map((entry) => ({ ...entry, step: undefined })),
      },
    });
  };
}

function remarksOn(
  { accuracy }: Report,
  { maxLoss, budgetSeconds }: Brief,
  leader: Tried | undefined,
  search: Search,
): Pick<Report, 'notes' | 'warnings'> {
  const label = search.entries[search.chosen ?? 0].label;
  const late = search.entries.some(({ status }) => status === 'unfinished');
  const lost = accuracy && maxLoss !== undefined ? pointsLost(accuracy.tasks[0]) : undefined;
  const misses = (loss?: number): boolean =>
    maxLoss !== undefined && loss !== undefined && loss > maxLoss + 1e-6;
  return {
    notes: [
      leader
        ? `The search chose ${label}.`
        : `Nothing was measured to choose ${label}: it follows the published results.`,
      ...(late
        ? [
            `${formatDuration(budgetSeconds)} was too little to try everything, so another run may choose otherwise.`,
          ]
        : []),
    ],
    warnings: misses(leader?.loss)
      ? [`No candidate met the goal, ${search.goal}. This is the most accurate one.`]
      : misses(lost)
        ? [
            `On the test examples it loses ${lost?.toFixed(2)} points, more than the goal of ${maxLoss}.${leader ? ' More examples make the search surer.' : ''}`,
          ]
        : [],
  };
}

/** Each part measures every Nth candidate, since none can know which the others make pointless. */
function sharingOf(
  brief: Brief,
  { prepare, destination }: AutoOrder,
  known: Map<string, Outcome>,
): Sharing {
  return {
    pieces: brief.candidates.length,
    bytesOf: () => 0,
    async work({ index, count }, _, context, scratch) {
      const bench = new Bench(prepare, destination, scratch, context);
      const outcomes: [string, Outcome][] = [];
      const deadline = performance.now() + 1000 * brief.budgetSeconds;
      for (const candidate of brief.candidates.filter((_, at) => at % count === index)) {
        const ready = await bench.ready(candidate);
        const left = (deadline - performance.now()) / 1000;
        if (ready instanceof InputError || (ready.seconds ?? 0) >= left) continue;
        if (isTooLarge(brief, candidate, ready.bytes)) continue;
        const outcome = await ready.run(left);
        // One that ran out of time here may still get some in the join.
        if (!('status' in outcome) || outcome.status === 'refused')
          outcomes.push([candidate.label, outcome]);
      }
      bench.finish();
      return outcomes;
    },
    adopt(parts) {
      for (const [label, outcome] of parts.flatMap(({ facts }) => facts as [string, Outcome][]))
        known.set(label, outcome);
    },
  };
}

export async function prepareAuto(order: AutoOrder, probing: Context): Promise<Writing> {
  const { asked, position, destination, prepare } = order;
  const brief = briefOf(asked, order.hasStudent);
  const { candidate: first, writing: sample } = await firstThatApplies(brief, prepare, probing);
  const known = new Map<string, Outcome>();
  const finishers: Pick<Writing, 'finish'>[] = [];
  const validation = (brief.hasData && sample.examples?.test) || [];
  let chosen: Writing | undefined;
  return {
    ...sample,
    get examples() {
      const { learned = [], test } = chosen?.examples ?? {};
      return { learned: [...learned, ...validation], test };
    },
    forecast: brief.hasData
      ? `It looks for ${brief.goal}, for at most ${formatDuration(brief.budgetSeconds)}.`
      : ['Without data it measures nothing, and follows the published results.', sample.forecast]
          .filter(Boolean)
          .join(' '),
    sharing: brief.hasData
      ? sharingOf(brief, order, known)
      : 'without data there are no candidates to measure',
    finish: () => finishers.forEach((each) => each.finish?.()),
    async write(path, context, scratch) {
      const searcher = new Searcher(brief, position, known);
      const bench = new Bench(prepare, destination, `${scratch}-search`, {
        ...context,
        onProgress: showing(searcher, brief, context),
      });
      if (brief.hasData) await searcher.search(bench);
      const { leader, standing: search } = searcher;
      const watching = {
        ...context,
        onProgress: (progress: Progress) => context.onProgress?.({ ...progress, search }),
      };
      const settleOn = ({ step }: WritingStep): Promise<Writing> => {
        Object.assign(asked.step, step);
        return prepare(asked, watching);
      };
      if (leader) {
        const refits = brief.hasTestData && searcher.secondsLeft > REFIT * leader.seconds;
        const refit = refits ? await settleOn(leader.candidate.step) : undefined;
        // Test data that is the data itself, or a copy, would then hold the validation examples.
        const isApart = refit && !overlapping(validation, refit.examples?.test);
        chosen = isApart ? refit : await settleOn(stepOf(leader));
      } else {
        const candidate = brief.hasData
          ? await lastResort(brief, searcher, prepare, context)
          : first;
        search.chosen = search.entries.push(presumed(candidate)) - 1;
        chosen = await settleOn(candidate.step);
      }
      const report = await chosen.write(path, watching, scratch);
      finishers.push(chosen, bench);
      const { notes, warnings } = remarksOn(report, brief, leader, search);
      return {
        ...report,
        search,
        notes: [...notes, ...report.notes],
        warnings: [...warnings, ...report.warnings],
      };
    },
  };
}
