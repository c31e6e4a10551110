// Checks a merge that learns, says what it will take, and runs it.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { isFile, statIfPresent } from '../../../checkpoint/files';
import { openCheckpoint } from '../../../checkpoint/open';
import { PARTS_FOLDER } from '../../../checkpoint/parts';
import type { Destination } from '../../../checkpoint/staging';
import type { Tensor, TensorSource } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/numbers';
import { multiplicationsPerExample } from '../../../methods/merge/learned/activations';
import type { LearnedMethod } from '../../../methods/merge/learned/define';
import type { Learned, Studio } from '../../../methods/merge/learned/lesson';
import type { Tuning } from '../../../protocol/accuracy';
import { InputError } from '../../../protocol/errors';
import type { ParameterValues } from '../../../protocol/methods';
import type { MergeStep } from '../../../protocol/recipe';
import { forecastOf, secondsOf } from '../../learning/forecast';
import { Journal } from '../../learning/journal';
import { noPlaceFor } from '../../learning/parts';
import { checkMemory, COPIES, fitsInMemory } from '../../running/memory';
import { filesOf, stampsOf } from '../../running/stamps';
import type { MergedTensor } from '../lineup';
import { measureAccuracy } from '../measured/accuracy';
import type { Lessons, Study } from '../measured/study';
import { dataFilesOf, openTrials, type Trial } from '../measured/trials';
import { tune, withParameters } from '../measured/tuning';
import { planMerge, type MergePlan } from '../plan';
import { deliver } from './deliver';
import { leakWarnings } from './leaks';
import { openLesson, type OpenLesson } from './lesson';
import { planStart, startByMethod, startFromTensors, type Started, type Starting } from './start';

/** Of tuning the start, and of measuring the result. */
function examplesRun({ parameters }: MergePlan, starting: Starting, trials: Trial[]): number {
  const axes = 'axes' in starting ? starting.axes : [];
  const candidates = axes.length && axes.reduce((count, { values }) => count * values.length, 1);
  const tuned = ({ tuning }: Trial): number =>
    Math.min(tuning.indices.length, Number(parameters.tune_samples));
  return sum(trials.map((trial) => candidates * tuned(trial) + 3 * trial.test.indices.length));
}

function reusedFiles({ parameters: { reuse } }: MergePlan): string[] {
  if (typeof reuse !== 'string') return [];
  const inside = (folder: string): string[] =>
    statIfPresent(folder)?.isDirectory() ? readdirSync(folder).map((x) => join(folder, x)) : [];
  return [reuse, ...inside(reuse), ...inside(join(reuse, PARTS_FOLDER))].filter(isFile);
}

function givenValues(
  { lineup }: MergePlan,
  { lesson }: OpenLesson,
  starting: Starting,
  { weights }: Learned,
): Map<MergedTensor, TensorSource> {
  return new Map(
    lineup.merged.flatMap((tensor) => {
      const name = lesson.copies.get(tensor.target.name) ?? tensor.target.name;
      const found =
        weights.find(({ tensors }) => tensors.has(name))?.tensor(name) ??
        ('tensors' in starting ? starting.tensors.get(tensor) : undefined);
      return found ? [[tensor, found.source()] as const] : [];
    }),
  );
}

function changedHeads({ lesson }: OpenLesson, { heads = [] }: Learned): Map<Tensor, TensorSource> {
  return new Map(
    heads.flatMap(({ tensors }, expert) =>
      [...tensors].flatMap(([name, values]) => {
        const own = lesson.experts[expert].tensors.get(name);
        return own ? [[own, values.source()] as const] : [];
      }),
    ),
  );
}

/** Says what the output has no place for. */
function undelivered(plan: MergePlan, learned: Learned, isFolder: boolean): string[] {
  return [
    !isFolder && learned.files && noPlaceFor(learned.files),
    learned.adapters &&
      plan.lineup.template.format === 'onnx' &&
      'PEFT cannot adapt an ONNX graph, so the adapters are in the merged model alone.',
  ].filter((note) => typeof note === 'string');
}

export async function prepareLearning(
  step: MergeStep,
  plan: MergePlan,
  method: LearnedMethod,
  { kind, path: out }: Destination,
  probing: Context,
): Promise<Study> {
  if (method.needsFolder && kind !== 'folder')
    throw new InputError(out, `${method.title} writes more than a model.`, 'Name a folder.');
  const { inputs, template } = plan.lineup;
  if (!method.blockwise) checkMemory(template, COPIES.training);
  const canRunWhole = fitsInMemory(template, COPIES.tuning);
  const trials = await openTrials(plan, step.experts, true, plan.seed, { checksMemory: false });
  const open = await openLesson(plan, step.experts, trials);
  const { lesson, models, sources } = open;
  const start = method.start(plan.parameters, step.experts.length);
  const starting = await planStart(step, plan, start, canRunWhole);
  const course = await (await method.load())(lesson, plan.parameters, probing);

  const reused = [
    ...reusedFiles(plan),
    ...(('model' in starting && starting.model?.stamps.keys()) || []),
  ];
  const stamps = stampsOf([
    ...trials.flatMap(({ tuning }) => tuning.data.files),
    ...reused,
    ...models.flatMap(filesOf),
    ...(inputs.base?.stamps.keys() ?? []),
  ]);
  const journal = new Journal([step, plan.seed, canRunWhole, stamps]);
  const leaks = await leakWarnings(plan, trials);
  const finished = journal.finishedStages();
  const forward = await multiplicationsPerExample(lesson.experts, probing);
  const running = canRunWhole ? examplesRun(plan, starting, trials) * forward : 0;
  const seconds = secondsOf(course.cost, { multiplications: running });

  async function begin(
    stage: Studio['stage'],
    context: Context,
  ): Promise<Started & { tuning?: Tuning }> {
    if ('tensors' in starting) return startFromTensors(starting);
    if (starting.axes.length === 0) return startByMethod(starting.step, plan, context);
    const { facts } = await stage('tuning', async () => {
      const asked = await planMerge(starting.step, plan.seed);
      return {
        facts: await tune(starting.step, asked, starting.axes, trials, context),
        entries: [],
      };
    });
    const started = await startByMethod(withParameters(starting.step, facts.best), plan, context);
    return { ...started, tuning: facts.tuning };
  }

  async function learn(context: Context, scratch: string): Promise<Lessons> {
    const stage: Studio['stage'] = (...what) => journal.stage(scratch, ...what);
    const started = await begin(stage, context);
    const readStart = (name: string): Promise<Float32Array> => {
      const source = sources.get(name);
      if (!source) throw new Error(`"${name}" is not a merged weight.`);
      return started.read(source);
    };
    const learned = await journal.unlessDiverged(
      course.run({ ...lesson, context, stage, readStart, startScale: started.scale }),
    );
    const startValues = started.plan?.parameters as ParameterValues | undefined;
    const scale = 'start' in plan.parameters &&
      startValues?.lambda !== undefined && { lambda: startValues.lambda };
    const isSafetensors = template.format === 'safetensors';
    return {
      plan: {
        ...plan,
        parameters: { ...plan.parameters, ...scale, ...learned.chosen },
        learned: { start: started.plan, given: givenValues(plan, open, starting, learned) },
        notes: [
          ...plan.notes,
          ...(learned.notes ?? []),
          ...undelivered(plan, learned, kind === 'folder'),
          ...(canRunWhole || trials.length === 0
            ? []
            : [
                'The whole model does not fit in memory, so nothing was tuned and accuracy was not measured.',
              ]),
        ],
        warnings: [...plan.warnings, ...(learned.warnings ?? []), ...leaks],
      },
      tuning: started.tuning,
      learning: {
        figures: learned.figures,
        charts: learned.charts,
        heads: changedHeads(open, learned),
        async deliver(path) {
          const wanted = isSafetensors ? learned : { ...learned, adapters: [] };
          if (kind === 'folder') await deliver(path, plan, lesson, wanted, scratch, context);
        },
      },
    };
  }

  return {
    files: [...dataFilesOf(trials), ...reused],
    tests: trials.map(({ test }) => test),
    decides: true,
    seconds,
    forecast: [forecastOf(method.title, seconds, finished), course.caution]
      .filter(Boolean)
      .join(' '),
    learn,
    measure: async (output, context) =>
      canRunWhole && trials.length > 0
        ? measureAccuracy(plan, trials, await openCheckpoint(output), context, method)
        : undefined,
    finish: () => journal.discard(),
  };
}
