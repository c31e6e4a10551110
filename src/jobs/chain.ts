// Joins a recipe's steps that write a model. Each result but the last lies in a scratch folder.
import { cpSync, existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Destination } from '../checkpoint/staging';
import type { Checkpoint } from '../checkpoint/types';
import type { Context } from '../compute/context';
import { sum } from '../compute/numbers';
import { isLearned } from '../methods/merge/learned/define';
import { findMergeMethod } from '../methods/registry';
import { InputError } from '../protocol/errors';
import type { Report } from '../protocol/merge';
import type { MergeStep, Recipe, ReworkStep } from '../protocol/recipe';
import { AUTO } from '../protocol/search';
import { warningsOfLeaks } from './leaks';
import { HEADS_FOLDER } from './merge/output';
import { prepareMerge } from './merge/run';
import { openModel } from './models';
import { orderOfSteps, type WritingStep } from './recipe/order';
import { stampsOf } from './running/stamps';
import type { Lineage, Writing } from './writing';

const RESULT_NAMES = {
  merge: 'the merge',
  prune: 'the pruned model',
  distill: 'the student',
  adapt: 'the adapted model',
  quantize: 'the quantized model',
};

/** What the steps so far have made. */
interface Made {
  result: Checkpoint;
  /** What it was before it was pruned or distilled, if it was. */
  teacher?: Checkpoint;
}

interface Prepared extends Pick<Made, 'teacher'> {
  writing: Writing;
}

interface Setting {
  recipe: Recipe;
  destination: Destination;
  context: Context;
  lineage?: Lineage;
}

async function prepareStep(
  given: WritingStep,
  made: Made | undefined,
  setting: Setting,
): Promise<Prepared> {
  if (given.step.method !== AUTO) return preparePlain(given, made, setting);
  const { recipe, destination, context } = setting;
  const { writing: steps } = orderOfSteps(recipe);
  const position = steps.findIndex(({ step }) => step === given.step);
  let teacher: Checkpoint | undefined;
  const prepare = async (candidate: WritingStep, inner: Context): Promise<Writing> => {
    if (candidate.kind === 'merge' && position < steps.length - 1)
      checkMergeLeadsOn(candidate.step);
    const prepared = await preparePlain(candidate, made, { ...setting, context: inner });
    ({ teacher } = prepared);
    return prepared.writing;
  };
  const hasStudent =
    given.kind === 'distill' &&
    (given.step.student !== undefined || teachesResult(given.step, made));
  const { prepareAuto } = await import('./auto/run');
  const writing = await prepareAuto(
    { asked: given, position, hasStudent, destination, prepare },
    context,
  );
  return { writing, teacher };
}

/** Whether a distillation takes the result of the step before as its student. */
function teachesResult({ model, student }: ReworkStep, made?: Made): boolean {
  return made !== undefined && student === undefined && (model ?? made.teacher) !== undefined;
}

async function preparePlain(
  { kind, step }: WritingStep,
  made: Made | undefined,
  { recipe, destination, context, lineage }: Setting,
): Promise<Prepared> {
  if (kind === 'merge') return { writing: await prepareMerge(step, recipe, destination, context) };
  const named = step.model === undefined ? undefined : await openModel(step.model);
  let model = named ?? made?.result;
  if (!model) throw new Error('A step has no model.');
  if (kind === 'quantize') {
    const { prepareQuantization } = await import('./quantize/run');
    return { writing: await prepareQuantization(step, model, recipe, destination, context) };
  }
  let student = step.student === undefined ? undefined : await openModel(step.student);
  if (kind === 'distill' && made && teachesResult(step, made))
    [model, student] = [named ?? made.teacher ?? model, made.result];
  const order = { kind, step, model, student, destination, seed: recipe.seed ?? 0 };
  const { prepareRework } = await import('./rework/run');
  return {
    writing: await prepareRework(order, recipe, context, lineage),
    teacher: { prune: made?.teacher ?? model, distill: model, adapt: undefined }[kind],
  };
}

function checkMergeLeadsOn(step: MergeStep): void {
  const method = findMergeMethod(step.method);
  if (isLearned(method) && method.needsFolder)
    throw new InputError(
      'The recipe',
      `${method.title} writes more than a model, and the next step would keep only that.`,
      'Work on its output in a recipe of its own.',
    );
}

function withWarnings(report: Report, warnings: string[]): Report {
  return { ...report, warnings: [...report.warnings, ...warnings] };
}

/** All steps are checked now, the later ones against a stand-in for the model that they will get. */
export async function prepareChain(
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  const { writing: steps } = orderOfSteps(recipe);
  const [first, last] = [steps[0], steps.length - 1];
  if (last === 0) {
    const { writing } = await prepareStep(first, undefined, { recipe, destination, context });
    return {
      ...writing,
      write: async (...where) =>
        withWarnings(await writing.write(...where), warningsOfLeaks(recipe, [writing])),
    };
  }
  if (first.kind === 'merge' && first.step.method !== AUTO) checkMergeLeadsOn(first.step);

  const trials: Writing[] = [];
  function settingOf(at: number, scratch?: string): Setting {
    const earlier = trials.slice(0, at).flatMap(({ inputs }) => inputs);
    const isOwn = (path: string): boolean =>
      !earlier.includes(path) && !(scratch && path.startsWith(scratch));
    return {
      recipe,
      context,
      destination: at === last ? destination : { ...destination, kind: 'folder' },
      lineage: (inputs) => [steps.slice(0, at), stampsOf([...earlier, ...inputs.filter(isOwn)])],
    };
  }
  let standIn: Made | undefined;
  let firstTeacher: Checkpoint | undefined;
  for (const [at, step] of steps.entries()) {
    const setting = settingOf(at);
    // The stand-in may be safetensors where the model itself will be a graph.
    if (trials.some(({ format }) => format === 'onnx')) {
      if (destination.kind === 'safetensors')
        throw new InputError(
          destination.path,
          'An earlier step makes an ONNX graph, which safetensors cannot hold.',
          'End the output in .onnx, or name a folder.',
        );
      setting.destination = { ...destination, kind: 'onnx' };
    }
    const { writing, teacher } = await prepareStep(step, standIn, setting);
    if ('hasHeadFiles' in writing && writing.hasHeadFiles && destination.kind !== 'folder')
      throw new InputError(
        destination.path,
        "One file cannot hold the experts' own heads.",
        'Name a folder, or set head to the expert whose model it should be.',
      );
    trials.push(writing);
    standIn = { result: writing.template, teacher };
    if (at === 0) firstTeacher = teacher;
  }

  const finished: Writing[] = [];
  return {
    bytes: sum(trials.map(({ bytes }) => bytes)),
    forecast: trials.flatMap(({ forecast }) => forecast ?? []).join(' ') || undefined,
    inputs: trials.flatMap(({ inputs }) => inputs),
    template: trials[last].template,
    sharing: trials[0].sharing,
    finish: () => finished.forEach((writing) => writing.finish?.()),
    async write(path, context, scratch) {
      const reports: Report[] = [];
      const names = new Map<string | undefined, string>();
      let made: Made | undefined;
      for (const [at, step] of steps.entries()) {
        const { writing, teacher } =
          at === 0
            ? { writing: trials[0], teacher: firstTeacher }
            : await prepareStep(step, made, settingOf(at, scratch));
        const place = at === last ? path : `${scratch}-${at}`;
        if (at < last) mkdirSync(place);
        const report = await writing.write(place, context, `${scratch}-${at}-work`);
        finished.push(writing);
        // Where an earlier result lay differs from run to run.
        if (report.kind !== 'merge') report.model = names.get(report.model) ?? report.model;
        if ('student' in report) report.student = names.get(report.student) ?? report.student;
        reports.push(report);
        if (at === last) break;
        made = { result: await openModel(place), teacher };
        names.set(made.result.path, RESULT_NAMES[step.kind]);
      }
      const heads = join(`${scratch}-0`, HEADS_FOLDER);
      if (existsSync(heads)) cpSync(heads, join(path, HEADS_FOLDER), { recursive: true });
      return {
        ...withWarnings(reports[last], warningsOfLeaks(recipe, finished)),
        earlier: reports.slice(0, last),
      };
    },
  };
}
