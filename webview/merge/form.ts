// The merge form's contents, and the recipe step they stand for.
import type { FormExpert } from '../../src/protocol/api';
import { plural } from '../../src/protocol/format';
import type {
  MethodCatalog,
  MethodInfo,
  ParameterSpec,
  ParameterValues,
} from '../../src/protocol/methods';
import { withAuto } from '../../src/protocol/methods';
import type { MergeStep } from '../../src/protocol/recipe';
import { AUTO } from '../../src/protocol/search';
import { needOfData, usableFirst, type Offer } from '../shared/offers';

export interface Form {
  base?: string;
  experts: FormExpert[];
  /** Unset until the user chooses: the recommendation follows the models they pick. */
  method?: string;
  /** Kept across methods, so that switching back and forth loses as little as it can. */
  parameters: ParameterValues;
}

export type FormStep = Omit<MergeStep, 'parameters'> & { parameters?: ParameterValues };

export function offersFor({ base, experts }: Form, { automatic, methods }: MethodCatalog): Offer[] {
  const hasFisher =
    experts.length > 0 && experts.every(({ fisher, data }) => (fisher ?? data) !== undefined);
  const offers = withAuto(automatic, methods).map((method): Offer => {
    if (method.needs.base && base === undefined && experts.length > 0)
      return { method, obstacle: 'needs a base' };
    const { min, max = Infinity } = method.needs.experts ?? { min: 1 };
    if (experts.length > 0 && (experts.length < min || experts.length > max))
      return {
        method,
        obstacle: `needs ${min === max ? '' : 'at least '}${plural(min, 'expert')}`,
      };
    if (
      method.needs.data &&
      !(experts.length > 0 && experts.every(({ data }) => data !== undefined))
    )
      return { method, obstacle: needOfData(method) };
    return {
      method,
      obstacle: method.needs.fisher && !hasFisher ? 'needs data or Fisher files' : undefined,
    };
  });
  return usableFirst(offers);
}

/** Until the user chooses, it is the method that the command is named for, whose conflicts can be explored. */
export function chosenMethod(form: Form, offers: Offer[]): MethodInfo {
  return (
    offers.find(({ method, obstacle }) => method.id === form.method && !obstacle) ??
    offers.find(({ method }) => method.id !== AUTO) ??
    offers[0]
  ).method;
}

const ALIKE_IN_ALL_METHODS = ['lambda', 'density'];

/** Drops the values whose names mean something else to the next method, as epsilon and t do. */
export function carriedOver(
  values: ParameterValues,
  next: MethodInfo,
  { methods }: MethodCatalog,
): ParameterValues {
  const isOwn = (name: string): boolean =>
    !ALIKE_IN_ALL_METHODS.includes(name) && next.parameters.some((spec) => spec.name === name);
  const isAmbiguous = (name: string): boolean =>
    new Set(
      methods.flatMap(({ parameters }) =>
        parameters.filter((spec) => spec.name === name).map(({ help }) => help),
      ),
    ).size > 1;
  return Object.fromEntries(
    Object.entries(values).filter(([name]) => !(isOwn(name) && isAmbiguous(name))),
  );
}

function valuesFor(
  specs: ParameterSpec[],
  values: ParameterValues = {},
): ParameterValues | undefined {
  const entries = specs.flatMap(({ name }) =>
    name in values ? [[name, values[name]] as const] : [],
  );
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

/** `specs` are the parameters on show; values left from other methods stay out of the step. */
export function stepOf(
  form: Form,
  method: MethodInfo,
  specs: ParameterSpec[],
): FormStep | undefined {
  if (form.experts.length === 0 || (method.needs.base && form.base === undefined)) return undefined;
  const suggested = specs.flatMap(({ name, suggested: value }) =>
    value === undefined ? [] : [[name, value] as const],
  );
  const parameters = valuesFor(specs, { ...Object.fromEntries(suggested), ...form.parameters });
  for (const { name, slider } of specs) {
    if (slider?.max === 'experts' && parameters && name in parameters)
      parameters[name] = Math.min(Number(parameters[name]), form.experts.length);
  }
  const experts = form.experts.map(({ model, fisher, data, parameters: own }) => ({
    model,
    fisher: method.needs.fisher || method.id === AUTO ? fisher : undefined,
    data,
    parameters: valuesFor(specs, own),
  }));
  return { method: method.id, base: form.base, experts, parameters };
}

export function canTune({ experts }: Form, { tuning }: ParameterSpec): boolean {
  return (
    tuning !== undefined && experts.length > 0 && experts.every(({ data }) => data !== undefined)
  );
}

/** The step to run. What the user has not set is left to tuning, whatever the preview shows. */
export function withTuningLeftOpen(step: FormStep, form: Form, specs: ParameterSpec[]): MergeStep {
  const fixed = specs.filter((spec) => spec.name in form.parameters || !canTune(form, spec));
  return { ...step, parameters: valuesFor(fixed, step.parameters) };
}
