// What TAK and its retrofit begin with: every task's factors, and the drift report.
import type { Contents, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import { sum } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import { batchesOf } from '../../../../data/batches';
import type { Chart } from '../../../../protocol/charts';
import { ProgressMeter } from '../../../../protocol/progress';
import { gradientGraph } from '../../../../train/slopes';
import { heatmap, shortModules } from '../../../charts';
import { type Deliverable } from '../../../learning';
import { multiplicationsPerExample } from '../activations';
import { examplesOf } from '../examples';
import { baseUnder, namesOf, type Lesson, type Studio, type WeightReader } from '../lesson';
import { fileFor, findReusable, fingerprint } from '../reuse';
import { driftOf, pooled, type Factors } from './curvature';
import { measureFactors, MOST_EXACT, probing, readFactors } from './factors';
import {
  blockSizes,
  matrixAt,
  namesIn,
  sitesOf,
  watchedOutput,
  type Site,
  type WatchedOutput,
} from './sites';

export interface SurveyParameters {
  samples: number;
  output: WatchedOutput | 'auto';
  lambda?: number;
  reuse?: string;
}

const KIND = 'factors';
const LEAST_SAMPLES = 8;

/** By the change, the task whose outputs it moves, and the site. */
export type Drifts = number[][][];

export class Curvatures {
  constructor(
    private readonly studio: Studio,
    readonly sites: Site[],
    private readonly parts: Part[],
  ) {}

  of(task: number, site: Site): Factors {
    return readFactors(this.parts[task], site);
  }

  besides(task: number, site: Site): Factors {
    const others = [...this.parts.keys()].filter((other) => other !== task);
    return pooled(
      others.map((other) => this.of(other, site)),
      others.map((other) => Number(this.parts[other].facts.dataSize) || 1),
    );
  }

  /** `changes` read each expert's change to a weight. */
  async drifts(changes: WeightReader[]): Promise<Drifts> {
    const drifts: Drifts = changes.map(() => this.parts.map(() => []));
    for (const site of this.sites) {
      const factors = this.parts.map((_, task) => this.of(task, site));
      for (const [expert, read] of changes.entries()) {
        const change = matrixAt(site, read);
        const isUnchanged = change.data.every((value) => value === 0);
        for (const [task, own] of factors.entries())
          drifts[expert][task].push(
            isUnchanged ? 0 : (await driftOf(this.studio.context, own, change)).drift,
          );
      }
    }
    return drifts;
  }

  files(): Deliverable[] {
    return this.parts.map((part, at) => ({
      file: fileFor(this.studio.experts[at], KIND),
      kind: KIND,
      contents: { facts: part.facts, entries: part.entries() },
    }));
  }

  /** The totals for the report, and their charts. */
  report(states: [label: string, Drifts][]): {
    drift: Record<string, number[][]>;
    charts: Chart[];
  } {
    const names = namesOf(this.studio);
    const totals = states.map(([, drifts]) =>
      drifts.map((row) => row.map((bySite) => sum(bySite))),
    );
    const layers = [...this.sites.keys()].filter((at) => this.sites[at].layers);
    const modules = shortModules(layers.map((at) => this.sites[at]));
    const onOthers = (drifts: Drifts, site: number): number =>
      sum(
        drifts.flatMap((row, expert) => row.map((own, task) => (task === expert ? 0 : own[site]))),
      );
    const charts = [
      ...states.map(([label], at) =>
        heatmap({
          title: `Drift, ${label}`,
          caption:
            "How far each row's change moves the outputs on each column's task, by the factors. It is not accuracy.",
          rows: ['Change', names],
          columns: ['Task', names],
          values: totals[at],
          domain: [0, Math.max(...totals.flat(2)) || 1],
        }),
      ),
      heatmap({
        title: 'Drift on the other tasks, by layer',
        caption: 'Summed over the experts.',
        rows: ['Layer', modules],
        columns: ['Changes', states.map(([label]) => label)],
        values: layers.map((site) => states.map(([, drifts]) => onOthers(drifts, site))),
      }),
    ];
    return { drift: Object.fromEntries(states.map(([label], at) => [label, totals[at]])), charts };
  }
}

export interface Survey {
  sites: Site[];
  output: WatchedOutput;
  /** Of one example's forward pass. */
  forward: number;
  /** Of the factors and a drift report. */
  multiplications: number;
  measure(studio: Studio): Promise<Curvatures>;
}

export async function planSurvey(
  lesson: Lesson,
  parameters: SurveyParameters,
  context: Context,
): Promise<Survey> {
  const { experts, seed } = lesson;
  const { output, values: watched } = watchedOutput(lesson, parameters.output);
  const sites = sitesOf(lesson, watched);
  experts.forEach((expert, at) => gradientGraph(probing(expert, at, watched[at], sites)));
  const examples = experts.map((expert) => examplesOf(expert, parameters.samples, LEAST_SAMPLES));
  const identity = { base: await fingerprint(sites.flatMap(namesIn), lesson.readBase), output };
  const identities = experts.map(() => identity);
  const reused = await findReusable(parameters.reuse, experts, KIND, identities);
  for (const part of reused) if (part) for (const site of sites) readFactors(part, site);
  const count = sum(examples.map(({ indices }, at) => (reused[at] ? 0 : indices.length)));

  async function measure(studio: Studio): Promise<Curvatures> {
    const meter = new ProgressMeter('Measuring factors', count, studio.context.onProgress);
    const parts: Part[] = [];
    for (const [position, expert] of experts.entries()) {
      const { length: samples } = examples[position].indices;
      const work = async (): Promise<Contents<Record<string, unknown>>> => ({
        facts: { ...identity, samples, dataSize: expert.examples?.indices.length },
        entries: await measureFactors(
          {
            expert,
            position,
            watched: watched[position],
            sites,
            read: baseUnder(lesson, expert),
            batches: await batchesOf(examples[position], 1),
            random: randomFrom(seedFor(seed, KIND, position)),
            onExample: () => meter.advance(1),
          },
          studio.context,
        ),
      });
      parts.push(
        reused[position] ??
          (await studio.stage(`factors ${position}`, work, () => meter.drop(samples))),
      );
    }
    return new Curvatures(studio, sites, parts);
  }

  const forward = await multiplicationsPerExample(experts, context);
  const passes = 6 * (output === 'logits' ? MOST_EXACT : 1);
  const multiplications = passes * count * forward + 2 * experts.length ** 2 * penaltyCost(sites);
  return { sites, output, forward, multiplications, measure };
}

/** The multiplications of B D A over these sites. */
export function penaltyCost(sites: Site[]): number {
  return sum(
    sites.map(
      ({ rows, columns }) => rows * columns * (blockSizes(rows)[0] + blockSizes(columns)[0]),
    ),
  );
}
