// Gathers each task's statistics, and folds the correction for one preference into the model.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { diagonalOf, mapped, matrixOf } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { spread } from '../../../../evaluate/samples';
import { formatInteger, formatList } from '../../../../protocol/format';
import { ProgressMeter } from '../../../../protocol/progress';
import { heatmap } from '../../../charts';
import { multiplicationsPerExample, type LateReader } from '../activations';
import type { StartParameters } from '../define';
import { examplesOf } from '../examples';
import { namesOf, type Learned, type Studio, type Teacher } from '../lesson';
import { fingerprint } from '../reuse';
import { correction, statisticsOf, type Statistics } from './correction';
import { checkCorrection, gather, type Sums } from './features';
import { folded, seamsOf } from './seam';

export interface ReactParameters extends StartParameters {
  preference: number[];
  samples?: number;
  beta?: number;
}

export const STATISTICS = { file: 'react.statistics.safetensors', kind: 'react_statistics' };
/** In that file: a task's two matrices, and its head's first layer as it was. */
export const statisticNames = (task: number): string[] =>
  ['A', 'C', 'head'].map((name) => `${task}.${name}`);

const USUAL_BETA = 0.1;
const RELATIVE_BETA = 0.01;
const QUICK_SAMPLES_PER_FEATURE = 4;
const LEAST_SAMPLES = 16;
const HELD_OUT = { every: 10, most: 64 };

export const teach: Teacher<ReactParameters> = async (lesson, parameters, probing) => {
  const { experts, merged } = lesson;
  const { seams, width, isShared } = seamsOf(lesson);
  const { samples = QUICK_SAMPLES_PER_FEATURE * width } = parameters;
  const examples = experts.map((expert) => {
    const { data, indices } = examplesOf(expert, samples + HELD_OUT.most, LEAST_SAMPLES);
    const every = Math.max(HELD_OUT.every, Math.ceil(indices.length / HELD_OUT.most));
    const some = (held: boolean): number[] =>
      indices.filter((_, at) => (at % every === 0) === held);
    return {
      learning: { data, indices: spread(some(false), samples) },
      heldOut: { data, indices: some(true) },
    };
  });

  const tooFew = (count: number): string =>
    `ReACT can do harm with fewer than ${formatInteger(2 * width)} examples per expert, twice the width of the features. It has ${formatInteger(count)}.`;

  async function run(studio: Studio): Promise<Learned> {
    const { context } = studio;
    const meter = new ProgressMeter('Gathering features', experts.length, context.onProgress);
    const sums: Part<Sums>[] = [];
    for (const task of experts.keys()) {
      sums.push(
        await studio.stage(`sums ${task}`, () =>
          gather(studio, experts[task], seams[task], examples[task].learning),
        ),
      );
      meter.advance(1);
    }
    const counts = sums.map(({ facts }) => facts.rows);
    const meanCount = sum(counts) / counts.length;
    const tasks: (Statistics & { beta: number; relativeBeta: number })[] = [];
    for (const [task, part] of sums.entries()) {
      const [cross, gram] = ['S', 'G'].map((name) =>
        mapped(matrixOf(width, width, part.doubles(name)), (x) => (x * meanCount) / counts[task]),
      );
      const energy = sum(diagonalOf(gram)) / width || 1;
      const { beta = counts[task] < 2 * width ? RELATIVE_BETA * energy : USUAL_BETA } = parameters;
      const statistics = await statisticsOf(context, cross, gram, beta);
      tasks.push({ ...statistics, beta, relativeBeta: beta / energy });
    }
    const matrix = await correction(context, tasks, parameters.preference);

    const readers = experts.map(({ read }): LateReader => (isShared ? studio.readStart : read));
    const corrected: Part<unknown>[] = [];
    const entries: [string, Entry][] = [];
    const checks: Awaited<ReturnType<typeof checkCorrection>>[] = [];
    for (const [task, seam] of seams.entries()) {
      const fold = async (): Promise<Contents<object>> => ({
        facts: {},
        entries: await folded(studio, seam, matrix, readers[task]),
      });
      if (task === 0 || !isShared) corrected.push(await studio.stage(`head ${task}`, fold));
      const [a, c, head] = statisticNames(task);
      entries.push(
        [a, { shape: [width, width], values: tasks[task].a.data }],
        [c, { shape: [width, width], values: tasks[task].c.data }],
        [head, { shape: seam.layer.shape, values: await readers[task](seam.layer.name) }],
      );
      checks.push(
        await checkCorrection(studio, experts[task], seam, examples[task].heldOut, matrix),
      );
    }

    const names = namesOf(lesson);
    const figures = tasks.map(({ beta, relativeBeta }, task) => ({
      name: names[task],
      samples: counts[task],
      beta,
      relativeBeta,
      featureError: checks[task].errors,
    }));
    const harmed = names.filter(
      (_, task) =>
        parameters.preference[task] > 0 && checks[task].errors[1] > checks[task].errors[0],
    );
    const warnings = [
      Math.min(...counts) < 2 * width && tooFew(Math.min(...counts)),
      harmed.length > 0 &&
        `On held-out examples, the correction moves the features of ${formatList(harmed)} further from the expert's.`,
      experts.some(({ task }) => task === 'token_classification' || task === 'language_model') &&
        'ReACT on single tokens is experimental: the paper has one feature vector per example.',
    ];
    const facts = {
      features: seams[0].features,
      backbone: await fingerprint(merged.keys(), studio.readStart),
      tasks: figures,
    };
    return {
      weights: isShared ? corrected : [],
      heads: isShared ? undefined : corrected,
      files: [{ ...STATISTICS, contents: { facts, entries } }],
      figures: { width, tasks: figures },
      charts: [
        heatmap({
          title: 'Feature error',
          caption:
            "Relative distance from the expert's features, on held-out examples. It is not accuracy.",
          format: 'percent',
          rows: ['Expert', names],
          columns: ['Features', ['merged', 'corrected']],
          values: checks.map(({ errors }) => errors),
        }),
        ...checks.map(({ chart }) => chart),
      ],
      warnings: warnings.filter((warning) => warning !== false),
    };
  }

  const count = sum(
    examples.map(({ learning, heldOut }) => learning.indices.length + heldOut.indices.length),
  );
  const forward = await multiplicationsPerExample(experts, probing);
  const fewest = Math.min(...examples.map(({ learning }) => learning.indices.length));
  // A model that answers for each token gets many rows of features from one example.
  const isShort = fewest < 2 * width && experts.every(({ task }) => task === 'classification');
  return {
    cost: { multiplications: 2 * count * forward + 40 * experts.length * width ** 3 },
    caution: isShort ? tooFew(fewest) : undefined,
    run,
  };
};
