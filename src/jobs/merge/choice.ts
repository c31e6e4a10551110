// Whether the method asked for can run on what the step gives it, and which models it then merges.
import type { MergeMethod } from '../../methods/merge/define';
import { findMergeMethod } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import { plural } from '../../protocol/format';
import type { MergeStep } from '../../protocol/recipe';

/** Whether a base that a recipe lists among the models is merged like the others. */
export function countsBase({ space, needs }: MergeMethod): boolean {
  return space === 'weights' && !needs.base;
}

/** As it would follow the method's name. */
export function expertCountProblem({ needs }: MergeMethod, count: number): string | undefined {
  const { min, max = Infinity } = needs.experts ?? { min: 1 };
  if (count >= min && count <= max) return undefined;
  const besides = needs.base ? ' besides the base' : '';
  return `merges ${min === max ? 'exactly' : 'at least'} ${plural(min, 'model')}${besides}, not ${count}.`;
}

/** With every model that its slices merge listed among the experts. */
export function withSliceExperts(step: MergeStep): MergeStep {
  if (!step.slices) return step;
  const all = countsBase(findMergeMethod(step.method));
  const models = step.slices.flatMap(({ sources, base = step.base }) =>
    sources.map(({ model }) => model).filter((model) => all || model !== base),
  );
  const unlisted = [...new Set(models)].filter(
    (model) => !step.experts.some((expert) => expert.model === model),
  );
  return { ...step, experts: [...step.experts, ...unlisted.map((model) => ({ model }))] };
}

export function chooseMethod(step: MergeStep, notes: string[], warnings: string[]): MergeMethod {
  const asked = findMergeMethod(step.method);
  const fail = (problem: string, advice: string): never => {
    throw new InputError(`Method "${asked.id}"`, problem, advice);
  };
  if (step.experts.length === 0)
    fail('There is no expert to merge.', 'Name at least one fine-tuned model.');
  if (asked.needs.base && step.base === undefined && !step.slices?.some(({ base }) => base))
    fail(
      'It needs the base model.',
      'Name the model that the experts were fine-tuned from: with --base, or in the recipe.',
    );

  const problem = step.slices ? undefined : expertCountProblem(asked, step.experts.length);
  if (problem) fail(`It ${problem}`, 'Change the models, or choose another method.');

  const hungry = step.experts.findIndex(({ data }) => data === undefined);
  if (asked.needs.data && hungry >= 0)
    fail(
      `It needs ${asked.needs.labels ? 'labelled examples' : 'examples'} of every expert's task, and ${step.experts[hungry].model} has none.`,
      'Give each expert data (--data), in their order.',
    );

  const files = step.experts.filter(({ fisher }) => fisher !== undefined).length;
  if (!asked.needs.fisher) {
    if (files > 0) notes.push(`${asked.title} does not use the Fisher files.`);
    return asked;
  }
  const supplied = step.experts.filter(({ fisher, data }) => (fisher ?? data) !== undefined).length;
  if (supplied === step.experts.length) return asked;
  if (supplied > 0 || !asked.withoutFisher) {
    fail(
      `It has ${plural(files, 'Fisher file')} for ${plural(step.experts.length, 'expert')}.`,
      'Give each expert a Fisher file (--fisher) or labelled data (--data), in their order.',
    );
  }
  const substitute = findMergeMethod(asked.withoutFisher ?? '');
  warnings.push(
    `There are no Fisher values, so every expert counts equally and the result is a ${substitute.title.toLowerCase()}.`,
  );
  return substitute;
}
