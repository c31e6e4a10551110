// Checks a pruning, distillation or adaptation before any work, and has its method say what it will do.
import { existsSync } from 'node:fs';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { allOf } from '../../compute/numbers';
import type { Examples } from '../../data/batches';
import { spread } from '../../evaluate/samples';
import type { Value } from '../../graph/types';
import type { Layer } from '../../methods/model/types';
import { parameterError, resolveParameters } from '../../methods/parameters';
import { findReworkMethod } from '../../methods/registry';
import type { Assignment, Course, ReworkMethod } from '../../methods/rework';
import { checkNoControlFlow, type Trainee } from '../../methods/training/trainee';
import { InputError, NoDataError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import type { ModelFormat } from '../../protocol/model';
import type { ReworkKind, ReworkStep, SparsityRule } from '../../protocol/recipe';
import { openModel } from '../models';
import { matchLayers, unmatchedError } from '../quantize/rules';
import { checkSameClasses, checkSameInputs } from '../running/comparable';
import { checkMemory, checkRoom, COPIES } from '../running/memory';
import { openDataFor, type Runnable } from '../running/runnable';
import { noteOnUnused } from '../running/source';
import { openExamples } from '../running/split';
import { filesOf } from '../running/stamps';
import { SPARSITY_OPTIONS, specsOf, type ReworkParameters } from './options';
import { openSubject, type Opened } from './subject';

export interface ReworkOrder {
  kind: ReworkKind;
  step: ReworkStep;
  model: Checkpoint;
  student?: Checkpoint;
  destination: Pick<Destination, 'path' | 'kind'>;
  seed: number;
}

export interface ReworkPlan extends ReworkOrder {
  method: ReworkMethod;
  parameters: ReworkParameters;
  source: Opened;
  /** The model whose place the result takes: a student that was named, or else the source. */
  host: Opened;
  course: Course;
  format: ModelFormat;
  test?: Examples;
  /** The files that it reads, apart from those of the test. */
  inputs: string[];
  notes: string[];
}

function parametersOf(method: ReworkMethod, { parameters: given }: ReworkStep): ReworkParameters {
  const preset = method.presets?.[given?.preset === 'paper' ? 'paper' : 'quick'];
  return resolveParameters(method.id, specsOf(method), {
    ...method.defaults,
    ...method.defaultsBy?.(given ?? {}),
    ...preset,
    ...given,
  }) as ReworkParameters;
}

function sparsitiesOf(rules: SparsityRule[], layers: Layer[]): Map<Value, number> {
  const sparsities = new Map<Value, number>();
  for (const rule of rules) {
    const matched = matchLayers(layers, rule.match);
    if (matched.length === 0) throw unmatchedError(rule, layers);
    const given = rule.sparsity === undefined ? {} : { sparsity: rule.sparsity };
    const { sparsity } = resolveParameters(
      'a layer',
      SPARSITY_OPTIONS,
      given as Record<string, number>,
    );
    for (const { name } of matched) {
      if (rule.keep) sparsities.set(name, 0);
      else if (sparsity !== undefined) sparsities.set(name, Number(sparsity));
      else if (rule.keep === false) sparsities.delete(name);
    }
  }
  return sparsities;
}

function formatOf(
  { destination: { path, kind } }: ReworkOrder,
  host: Checkpoint,
  asked?: ModelFormat,
  onnx?: Course['onnx'],
): ModelFormat {
  if (asked && kind !== 'folder' && asked !== kind)
    throw parameterError('format', `The output's name asks for ${kind}.`, 'Leave it out.');
  const format = kind === 'folder' ? (asked ?? (onnx ? 'onnx' : host.format)) : kind;
  if (format === 'onnx' || (host.format !== 'onnx' && onnx !== 'needed')) return format;
  throw new InputError(
    path,
    host.format === 'onnx'
      ? 'The model is ONNX, and safetensors cannot hold its graph.'
      : 'Its layers get widths of their own, which no config.json can state, so the result is an ONNX graph.',
    `End the output in .onnx, or name a folder${asked ? ' and leave out format' : ''}.`,
  );
}

function noteOnIdleRules(
  { layers }: Opened['subject'],
  rules: Map<Value, number>,
  { outlook }: Course,
): string[] {
  const shapes = outlook?.shapes;
  if (!shapes) return [];
  const idle = layers
    .filter(({ name, shape, axis }) => {
      const after = shapes.get(name);
      return rules.get(name) && after !== null && (after ?? shape)[axis] === shape[axis];
    })
    .map(({ module }) => module);
  return idle.length > 0
    ? [
        `A rule gives these layers a sparsity, and yet all their channels stay: ${formatList(idle, 3)}.`,
      ]
    : [];
}

function notesOnFormat(
  { subject, trainee }: Opened,
  format: ModelFormat,
  { outlook }: Course,
): string[] {
  const { checkpoint } = subject.model;
  const isConverted = format !== checkpoint.format;
  const isWidened =
    (isConverted || outlook?.shapes) &&
    checkpoint.tensors.some(({ dtype }) => dtype === 'F16' || dtype === 'BF16');
  return [
    ...(isConverted && trainee ? noteOnUnused(checkpoint, trainee.graph) : []),
    ...(isWidened
      ? ['The graph is written in float32, so each 16-bit weight takes twice the room.']
      : []),
  ];
}

function checkFiles({ parameters: specs }: ReworkMethod, parameters: ReworkParameters): string[] {
  const files = specs.flatMap(({ name, path }) =>
    path === 'file' && name in parameters ? String(parameters[name]) : [],
  );
  const absent = files.find((file) => !existsSync(file));
  if (absent) throw new InputError(absent, 'There is no such file.', 'Check the path.');
  return files;
}

export async function planRework(order: ReworkOrder, context: Context): Promise<ReworkPlan> {
  const { kind, step, model, student, seed } = order;
  const method = findReworkMethod(kind, step.method);
  const parameters = parametersOf(method, step);
  const inputs = checkFiles(method, parameters);
  const learns = method.needs.data ?? method.usesData?.(parameters) ?? false;
  if (learns && step.data === undefined)
    throw new NoDataError(
      `Method "${method.id}"`,
      `It needs examples to learn from${method.needs.data ? '' : ', with these settings'}.`,
      `Give data (--data)${method.needs.labels ? ' with labels' : ''}.`,
    );
  const bare = await method.withoutGraph?.(parameters);
  const needsGraph =
    !bare ||
    (step.data ?? step.test_data) !== undefined ||
    parameters.latency === true ||
    // Only a graph says which layer is the first.
    parameters.spare === 'first_and_last' ||
    formatOf(order, model, parameters.format) === 'onnx' ||
    parameters.graph !== undefined;

  const runnables = new Map<Trainee['model'], Runnable | undefined>();
  async function open(checkpoint: Checkpoint, withGraph = true): Promise<Opened> {
    const opened = await openSubject(checkpoint, order, parameters, withGraph);
    inputs.push(...(opened.runnable ? filesOf(opened.runnable) : checkpoint.stamps.keys()));
    runnables.set(opened.subject.model, opened.runnable);
    return opened;
  }

  const source = await open(model, needsGraph);
  const host = student ? await open(student) : source;
  if (student) for (const check of [checkSameInputs, checkSameClasses]) check(student, model);
  const others = student && host.runnable ? [host.runnable] : [];
  // Where nothing learns from the data, it is all for the test.
  const data = learns || parameters.scored_on ? step : { test_data: step.test_data ?? step.data };
  const { calibration: examples, test } = await openExamples(
    { step: data, runnable: source.runnable, parameters, others },
    learns,
    seed,
  );
  if (method.needs.labels && examples && !examples.data.labelled)
    throw new InputError(
      examples.data.path,
      `It has no labels, which ${method.title} needs.`,
      'Give labelled data, or choose a method that needs none.',
    );
  inputs.push(...(examples?.data.files ?? []));
  for (const each of [source, host]) if (each.trainee) each.trainee.examples = examples;

  const rules = sparsitiesOf(step.layers ?? [], source.subject.layers);
  const assignment: Assignment | undefined = source.trainee && {
    ...source.trainee,
    rules,
    student: student && host.trainee,
    test: test && { ...test, indices: spread(test.indices, parameters.test_samples) },
    async openModel(path) {
      const { trainee } = await open(await openModel(path));
      if (!trainee) throw new Error('A model was opened without its graph.');
      return trainee;
    },
    async openData(path, reader) {
      const runnable = runnables.get(reader.model);
      if (!runnable) throw new Error('Data was asked for a model that is not open.');
      const opened = await openDataFor(runnable, path, parameters);
      inputs.push(...opened.files);
      return { data: opened, indices: allOf(opened.size) };
    },
  };
  if (assignment && !bare) checkNoControlFlow(assignment, method.title);
  if (!bare || test)
    for (const each of [model, student ?? model])
      checkMemory(each, bare ? COPIES.comparing : COPIES.training);
  const course = await (assignment && !bare
    ? (await method.load())(assignment, parameters, context)
    : bare?.({ ...source.subject, rules }, parameters, context));
  if (!course) throw new Error(`${method.id} has neither a graph nor a way without one.`);
  checkRoom(model.path, course.bytes);

  const format = formatOf(order, host.subject.model.checkpoint, parameters.format, course.onnx);
  const notes = [
    ...(course.notes ?? []),
    ...noteOnIdleRules(source.subject, rules, course),
    ...notesOnFormat(host, format, course),
  ];
  if (!examples && step.data !== undefined && step.test_data !== undefined)
    notes.push('Nothing learns from data here, so only the test data was used.');
  return { ...order, method, parameters, source, host, course, format, test, inputs, notes };
}
