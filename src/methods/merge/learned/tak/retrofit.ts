// Ours: the penalty of TAK, applied to finished experts in closed form.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { parametersOf } from '../../../../graph/autodiff';
import type { Weights } from '../../../../graph/types';
import { ProgressMeter } from '../../../../protocol/progress';
import { examplesOf } from '../examples';
import {
  accumulate,
  changeOf,
  weightsBy,
  type Learned,
  type Studio,
  type Teacher,
} from '../lesson';
import { addedToBase, Scorer, sweepChart, type Sweep } from '../scoring';
import { retrofitted } from './curvature';
import { matrixAt, namesIn, weightsAt } from './sites';
import { penaltyCost, planSurvey, type Curvatures, type SurveyParameters } from './survey';

export interface RetrofitParameters extends SurveyParameters {
  beta?: number;
  tune_samples: number;
}

const BETAS = [0.01, 0.1, 1, 10];
const SCALES = [0.3, 0.5, 0.75, 1];

export const teach: Teacher<RetrofitParameters> = async (lesson, parameters, probing) => {
  const { experts, merged } = lesson;
  const survey = await planSurvey(lesson, parameters, probing);
  const betas = parameters.beta === undefined ? BETAS : [parameters.beta];
  const scales = parameters.lambda === undefined ? SCALES : [parameters.lambda];
  const examples = experts.map((expert) => examplesOf(expert, parameters.tune_samples));
  const bent = survey.sites.flatMap(namesIn);
  const trained = [...new Set(experts.flatMap(({ graph }) => parametersOf(graph)))].filter((name) =>
    merged.has(name),
  );

  async function bend(
    { context }: Studio,
    curvatures: Curvatures,
    task: number,
    meter: ProgressMeter,
  ): Promise<Contents<object>> {
    const entries: [string, Entry][] = [];
    for (const site of survey.sites) {
      const change = matrixAt(site, (name) => changeOf(lesson, experts[task], name));
      const factors = { own: curvatures.of(task, site), others: curvatures.besides(task, site) };
      (await retrofitted(context, change, factors, betas)).forEach((matrix, which) => {
        for (const [name, values] of weightsAt(site, matrix))
          entries.push([`${which}:${name}`, { shape: [values.length], values }]);
      });
      meter.advance(1);
    }
    return { facts: {}, entries };
  }

  async function run(studio: Studio): Promise<Learned> {
    const curvatures = await survey.measure(studio);
    const { length } = survey.sites;
    const meter = new ProgressMeter(
      'Retrofitting',
      experts.length * length,
      studio.context.onProgress,
    );
    const parts: Part<object>[] = [];
    for (const task of experts.keys()) {
      const work = (): Promise<Contents<object>> => bend(studio, curvatures, task, meter);
      parts.push(await studio.stage(`retrofit ${task}`, work, () => meter.drop(length)));
    }
    /** Without `which`, the experts' changes as they are. */
    const readers = (which?: number): ((name: string) => Float32Array)[] =>
      experts.map(
        (expert, task) => (name) =>
          which !== undefined && bent.includes(name)
            ? parts[task].floats(`${which}:${name}`)
            : changeOf(lesson, expert, name),
      );
    const summed = (which?: number): Weights => {
      const total: Weights = new Map();
      for (const read of readers(which)) accumulate(total, weightsBy(trained, read));
      return total;
    };

    const scorer = new Scorer(studio, examples, (betas.length + 1) * scales.length);
    const sweeps: [string, Sweep][] = [];
    for (const [which, beta] of betas.entries())
      sweeps.push([`beta ${beta}`, await scorer.sweep(summed(which), scales)]);
    const [best] = [...betas.keys()].sort((a, b) => sweeps[b][1].score - sweeps[a][1].score);
    const { scale } = sweeps[best][1];
    sweeps.push(['no retrofit', await scorer.sweep(summed(), scales)]);
    const { drift, charts } = curvatures.report([
      ['experts', await curvatures.drifts(readers())],
      ['retrofitted', await curvatures.drifts(readers(best))],
    ]);
    return {
      weights: [await addedToBase(studio, summed(best), scale)],
      files: curvatures.files(),
      chosen: { beta: betas[best], lambda: scale, output: survey.output },
      figures: { drift },
      charts: [...charts, sweepChart(sweeps)],
      notes: [
        "The retrofit is Weightsmith's own extension. The TAK paper trains with the penalty instead.",
      ],
    };
  }

  const scoring =
    (betas.length + 1) * scales.length * sum(examples.map(({ indices }) => indices.length));
  const solving = 30 * experts.length * penaltyCost(survey.sites);
  return {
    cost: { multiplications: survey.multiplications + solving + scoring * survey.forward },
    run,
  };
};
