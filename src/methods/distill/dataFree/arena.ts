// The course of a distillation on made images: rounds in resumable legs, and a check after each leg.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf, sum } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import { seedFor } from '../../../compute/random';
import type { HostTensor } from '../../../graph/types';
import type { Chart } from '../../../protocol/charts';
import { formatPercent, plural } from '../../../protocol/format';
import { DivergedError } from '../../../train/descent';
import { LossMeter } from '../../../train/meter';
import type { Stage } from '../../learning';
import { imagesChart } from '../../pictures';
import type { Course, Reworked } from '../../rework';
import { answersOf, logitsOf } from '../../training/labels';
import { inLegs, Ledger } from '../../training/ledger';
import { weightsOf } from '../../training/trainee';
import { classChart, forgettingMap } from './charts';
import { agreementOf, Shelf, stacked } from './lessons';
import { Log, type Check, type Lines } from './log';
import type { Pair } from './pair';
import type { DataFreeParameters } from './parameters';
import { Pupil, type Lesson } from './pupil';
import { withSessions, type Sessions } from './sessions';

/** What a method plays with. */
export interface Arena {
  pair: Pair;
  pupil: Pupil;
  ledger: Ledger;
  sessions: Sessions;
  /** Asks the teacher. */
  label(images: HostTensor): Promise<Lesson>;
}

/** A method at work. Whatever it carries from one round to the next has to be in the ledger. */
export interface Game {
  /** One step of what comes before the first round. */
  prepare?(random: () => number): Promise<void>;
  generatorStep?(random: () => number): Promise<void>;
  /** Returns the new images, and figures of the step by the name of their line. */
  studentStep(
    random: () => number,
  ): Promise<{ images: HostTensor; figures: Record<string, number> }>;
  /** Between the generator's steps and the student's, and after those. */
  midRound?(): void;
  endRound?(round: number): void;
  /** A fresh batch, as the student would get it now. */
  sample(random: () => number): Promise<HostTensor>;
  charts(lines: Lines): Promise<Chart[]>;
}

export interface Match {
  /** The method's word for a round. */
  round: string;
  rounds: number;
  preparingSteps?: number;
  /** The lines that are shown while it runs. */
  losses: string[];
  /** The student's learning rate. */
  rateAt(step: number, steps: number): number;
  /** In multiplications. */
  work: Record<'generatorStep' | 'studentStep', number>;
  /** The generator's multiplications for one image, and the images that the method keeps. */
  making: number;
  keptImages?: number;
  notes: string[];
  figures: Record<string, unknown>;
  open(arena: Arena): Promise<Game>;
}

/** There is a check after each, so they are the rows of the forgetting map. */
const LEGS = 8;
/** Of a check: enough for a share to mean something, as long as they are small. */
const CHECKED = { images: 256, elements: 1 << 21 };
/** A rough share, for the maps that a generator keeps for its backward pass. */
const BYTES_PER_MULTIPLICATION = 0.25;

function checkedBatches({ image }: Pair, { batch_size: size }: DataFreeParameters): number {
  return Math.ceil(Math.min(CHECKED.images, CHECKED.elements / elementCount(image)) / size);
}

function workOfRound({ work }: Match, parameters: DataFreeParameters): number {
  return (
    parameters.generator_steps * work.generatorStep + parameters.student_steps * work.studentStep
  );
}

async function openArena(
  pair: Pair,
  match: Match,
  { optimiser, student_steps: each, settle_norms: settlesNorms }: DataFreeParameters,
  sessions: Sessions,
): Promise<Arena> {
  const { teacher, hasLiveNorms } = pair;
  const ledger = new Ledger();
  const steps = match.rounds * each;
  const rateAt = (step: number): number => match.rateAt(step, steps);
  const schooling = { steps, hasLiveNorms, settlesNorms, optimiser, rateAt };
  const name = logitsOf(teacher.graph);
  const session = await sessions.forward(
    { ...teacher.graph, outputs: [{ name, type: 'float32' }] },
    weightsOf(teacher),
  );
  return {
    pair,
    ledger,
    sessions,
    pupil: new Pupil(pair.student.open(), schooling, ledger, sessions),
    async label(images) {
      const found = await session.run({ [teacher.graph.inputs[0].name]: images });
      return { images, logits: found[name] };
    },
  };
}

class Referee {
  private readonly saved: Shelf;

  constructor(
    private readonly arena: Arena,
    private readonly game: Game,
    private readonly match: Match,
    private readonly parameters: DataFreeParameters,
    private readonly meter: LossMeter,
    private readonly context: Context,
  ) {
    const size = checkedBatches(arena.pair, parameters) * parameters.batch_size;
    this.saved = new Shelf('checked', size, arena.pair, arena.ledger);
  }

  private async repeat(times: number, step: () => Promise<void> | undefined): Promise<void> {
    for (let done = 0; done < times; done++) {
      await pause(this.context);
      await step();
    }
  }

  prepare(random: () => number): Promise<void> {
    return this.repeat(this.match.preparingSteps ?? 0, async () => {
      await this.game.prepare?.(random);
      this.meter.record([], this.match.work.generatorStep);
    });
  }

  async play(round: number, random: () => number, log: Log): Promise<void> {
    const { game, match, parameters, meter } = this;
    await this.repeat(parameters.generator_steps, async () => {
      await game.generatorStep?.(random);
      meter.record([], match.work.generatorStep);
    });
    game.midRound?.();
    await this.repeat(parameters.student_steps, async () => {
      const { images, figures } = await game.studentStep(random);
      log.add(round, figures);
      meter.show(() => imagesChart('Images as they form', 'The newest batch.', images));
      meter.record(
        match.losses.map((line) => figures[line]),
        match.work.studentStep,
      );
    });
    game.endRound?.(round);
  }

  /** Saves fresh images, and tries the student on those of every check so far. It learns from none. */
  async check(leg: number, round: number, random: () => number): Promise<Check> {
    const { pair, pupil } = this.arena;
    const batches: HostTensor[] = [];
    await this.repeat(checkedBatches(pair, this.parameters), async () => {
      batches.push(await this.game.sample(random));
    });
    this.saved.put(leg, await this.arena.label(stacked(batches)));
    const agreements: number[] = [];
    for (const { images, logits } of allOf(leg + 1).map((place) => this.saved.at(place))) {
      await pause(this.context);
      const ours = await pupil.logitsOn(images);
      if (!Number.isFinite(sum(ours.data as Float32Array)))
        throw new DivergedError(pupil.student.path, "The student's logits are no longer finite.");
      agreements.push(agreementOf(ours, logits));
    }
    const answers = new Array<number>(pair.classes).fill(0);
    for (const answer of answersOf(this.saved.at(leg).logits)) answers[answer]++;
    return { round, agreements, answers };
  }
}

/** The classes that the teacher never gave, where the checks had images enough for all. */
function warningOnCollapse(checks: Check[]): string[] {
  const counts = checks[0].answers.map((_, at) => sum(checks.map(({ answers }) => answers[at])));
  const missing = counts.filter((count) => count === 0).length;
  if (missing === 0 || sum(counts) < 20 * counts.length) return [];
  return [
    `The teacher gave ${missing} of its ${counts.length} classes to none of the ${sum(counts)} made images that were checked, so the student may not know them.`,
  ];
}

async function run(
  arena: Arena,
  match: Match,
  parameters: DataFreeParameters,
  stage: Stage,
  context: Context,
): Promise<Reworked> {
  const { pair, pupil, ledger } = arena;
  const { rounds, preparingSteps = 0 } = match;
  const [work, preparing] = [
    workOfRound(match, parameters),
    preparingSteps * match.work.generatorStep,
  ];
  const meter = new LossMeter(rounds * work + preparing, context.onProgress);
  const game = await match.open(arena);
  const referee = new Referee(arena, game, match, parameters, meter, context);
  const { seed } = pair.teacher;
  if (preparingSteps > 0) {
    meter.begin('Pretraining the generator');
    const route = {
      name: 'pretraining',
      steps: 1,
      seed: seedFor(seed, 'pretraining'),
      work: preparing,
    };
    await inLegs(route, ledger, stage, meter, (_, random) => referee.prepare(random));
  }
  meter.begin('Distilling on made images', match.losses);
  const route = { name: 'rounds', steps: rounds, legs: LEGS, seed, work };
  const legs = await inLegs(route, ledger, stage, meter, async ({ start, count }, random, leg) => {
    const log = new Log(rounds);
    for (let round = start; round < start + count; round++) await referee.play(round, random, log);
    return { tallies: log.tallies, check: await referee.check(leg, start + count, random) };
  });
  const checks = legs.map(({ check }) => check);
  const agreement = checks[checks.length - 1].agreements[checks.length - 1];
  return {
    weights: pupil.weights,
    narrowing: pupil.student.narrowing,
    charts: [
      ...(await game.charts(Log.linesOf(legs.map(({ tallies }) => tallies)))),
      forgettingMap(checks, match.round),
      classChart(checks, match.round),
    ],
    notes: [
      `The student learned from made images alone, for ${plural(rounds * parameters.student_steps, 'step')}. On fresh ones its agreement with the teacher is ${formatPercent(agreement)}. That is no accuracy: only real test data can tell that.`,
      ...pupil.student.notes,
    ],
    warnings: warningOnCollapse(checks),
    figures: { ...match.figures, agreementOnMadeImages: agreement },
  };
}

export function courseOf(
  pair: Pair,
  match: Match,
  parameters: DataFreeParameters,
  context: Context,
): Course {
  const { rounds, preparingSteps = 0, keptImages = 0 } = match;
  const { batch_size: size } = parameters;
  const kept = keptImages + LEGS * checkedBatches(pair, parameters) * size;
  return {
    ...pair.student.course,
    notes: [...pair.notes, ...match.notes],
    cost: {
      multiplications:
        rounds * workOfRound(match, parameters) + preparingSteps * match.work.generatorStep,
      updates: rounds * parameters.student_steps * pair.student.weightCount,
    },
    bytes:
      4 * kept * elementCount(pair.image) +
      size * (pair.bytesPerImage + BYTES_PER_MULTIPLICATION * match.making),
    run: (stage) =>
      withSessions(context, async (sessions) =>
        run(await openArena(pair, match, parameters, sessions), match, parameters, stage, context),
      ),
  };
}
