// Scores candidates on examples that the test never sees, to choose a method's own settings.
import type { Part } from '../../../checkpoint/parts';
import { meanOf, metricFor, retained } from '../../../evaluate/metrics';
import { predict, type Predictor, type Scores } from '../../../evaluate/predict';
import { parametersOf } from '../../../graph/autodiff';
import { LINEARISED, linearised, nudged } from '../../../graph/copies';
import { Session } from '../../../graph/session';
import type { Graph, Task, Weights } from '../../../graph/types';
import type { CurveChart } from '../../../protocol/charts';
import { ProgressMeter } from '../../../protocol/progress';
import { readAll } from './activations';
import type { Examples } from '../../../data/batches';
import {
  baseUnder,
  entriesOf,
  movedBy,
  scaled,
  weightsBy,
  type Expert,
  type Studio,
  type WeightReader,
} from './lesson';

interface Model {
  path: string;
  task: Task;
  graph: Graph;
}

export function predictorOn({ path, task, graph }: Model, read: WeightReader): Predictor {
  return {
    path,
    task,
    output: graph.outputs[0].name,
    start: (threads) => Session.ofGraph(graph, weightsBy(graph.weights.keys(), read), threads),
  };
}

/** The model at `origin`, plus the first-order effect of the changes. */
export function linearisedPredictor(
  { path, task, graph }: Model,
  origin: WeightReader,
  changes: Weights,
): Predictor {
  function start(threads: number): Promise<Session> {
    const weights = weightsBy(graph.weights.keys(), origin);
    const moved = new Map([...changes].filter(([name]) => weights.has(name)));
    const whole = linearised(graph, [...moved.keys()], LINEARISED);
    return Session.ofGraph(whole, new Map([...weights, ...nudged(weights, moved)]), threads);
  }
  return { path, task, output: LINEARISED, start };
}

export interface Sweep {
  scale: number;
  score: number;
  points: [scale: number, score: number][];
}

/** The base under the expert's head, with the statistics of batch norms that the output will have. */
async function originFor(studio: Studio, expert: Expert): Promise<WeightReader> {
  const trained = new Set(parametersOf(expert.graph));
  const names = [...expert.graph.weights.keys()].filter(
    (x) => studio.merged.has(x) && !trained.has(x),
  );
  const statistics = await readAll(names, studio.readStart);
  return (name) => statistics.get(name)?.slice() ?? baseUnder(studio, expert)(name);
}

export class Scorer {
  private readonly references = new Map<Expert, Scores>();
  private readonly meter: ProgressMeter;

  /** `examples` are each expert's, and `candidates` is how many will be scored. */
  constructor(
    private readonly studio: Studio,
    private readonly examples: Examples[],
    candidates: number,
  ) {
    this.meter = new ProgressMeter(
      'Tuning',
      candidates * examples.length,
      studio.context.onProgress,
    );
  }

  /** The mean PRR of the base with these changes, under each expert's head. */
  async score(changes: Weights, isLinearised = false): Promise<number> {
    const shares: (number | null)[] = [];
    for (const [at, expert] of this.studio.experts.entries()) {
      const { data, indices } = this.examples[at];
      const origin = await originFor(this.studio, expert);
      const candidate = isLinearised
        ? linearisedPredictor(expert, origin, changes)
        : predictorOn(expert, movedBy(origin, changes));
      const metric = metricFor(expert.task, data);
      const known = metric === 'cosine' ? undefined : this.references.get(expert);
      const [result, reference = known ?? result] = await predict(
        known ? [candidate] : [candidate, predictorOn(expert, expert.read)],
        data,
        indices,
        this.studio.context,
      );
      this.references.set(expert, reference);
      this.meter.advance(1);
      shares.push(retained(metric, result, reference));
    }
    return meanOf(shares) ?? 0;
  }

  /** Of equally good scales, the one nearest to 1 wins. */
  async sweep(changes: Weights, scales: number[], isLinearised = false): Promise<Sweep> {
    const points: Sweep['points'] = [];
    for (const scale of scales)
      points.push([scale, await this.score(scaled(changes, scale), isLinearised)]);
    const [[scale, score]] = points.toSorted(
      (a, b) => b[1] - a[1] || Math.abs(a[0] - 1) - Math.abs(b[0] - 1),
    );
    return { scale, score, points };
  }
}

export function sweepChart(sweeps: [label: string, Sweep][]): CurveChart {
  return {
    kind: 'curve',
    title: 'Score against lambda',
    caption: 'Mean PRR of the summed changes on the tuning examples.',
    x: { label: 'lambda', format: 'number' },
    y: { label: 'Mean PRR', format: 'percent' },
    series: sweeps.map(([label, { points }]) => ({ label, points })),
  };
}

export function addedToBase(
  studio: Studio,
  changes: Weights,
  scale: number,
): Promise<Part<object>> {
  const read = movedBy(studio.readBase, scaled(changes, scale));
  return studio.stage('result', () => ({
    facts: {},
    entries: entriesOf(studio, weightsBy(changes.keys(), read)),
  }));
}
