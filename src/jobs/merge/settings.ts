// From a recipe's gradients, filters and slices to the parameters of each tensor.
import type { MergeMethod } from '../../methods/merge/define';
import {
  parameterError,
  resolveParameters,
  type ResolvedParameters,
} from '../../methods/parameters';
import { InputError } from '../../protocol/errors';
import type {
  FilteredValue,
  Gradient,
  ParameterSpec,
  ParameterValue,
  ParameterValues,
  Setting,
  Settings,
} from '../../protocol/methods';
import type { MergeStep } from '../../protocol/recipe';
import { depthsOf } from './layers';
import { membersOf, type Lineup, type MergedTensor } from './lineup';
import { optionsOf } from './options';

/** mergekit has no default for these, so a filter that leaves them unset is probably a slip. */
const REQUIRED = ['weight', 't'];

/** A density of 0 makes sense for one expert or tensor, though not for a whole merge. */
export function forOneTensor(spec: ParameterSpec): ParameterSpec {
  return spec.name === 'density' ? { ...spec, above: undefined, min: 0 } : spec;
}

function isFiltered(setting: Setting): setting is FilteredValue[] {
  return Array.isArray(setting) && typeof setting[0] === 'object';
}

/** Numbers are interpolated between the knots; anything else holds until the next knot. */
function gradientAt(gradient: Gradient, depth: number): ParameterValue {
  if (!Array.isArray(gradient)) return gradient;
  const place = depth * (gradient.length - 1);
  const knot = Math.floor(place);
  const [from, to = from] = gradient.slice(knot, knot + 2);
  if (from === to || typeof from === 'boolean' || Number.isNaN(Number(from) + Number(to)))
    return from;
  return (1 - (place - knot)) * Number(from) + (place - knot) * Number(to);
}

function matches({ filter = '*' }: FilteredValue, tensor: string): boolean {
  return filter === '*' || tensor.includes(filter);
}

/** Each parameter from the first scope that has a value for this tensor. */
function valuesFor(scopes: Settings[], tensor: string, depth: number): ParameterValues {
  const entries = scopes.toReversed().flatMap((scope) =>
    Object.entries(scope).flatMap(([name, setting]) => {
      const gradient = isFiltered(setting)
        ? setting.find((entry) => matches(entry, tensor))?.value
        : setting;
      return gradient === undefined ? [] : [[name, gradientAt(gradient, depth)] as const];
    }),
  );
  return Object.fromEntries(entries);
}

function pick(
  settings: Settings = {},
  keep: (name: string, setting: Setting) => boolean,
): Settings {
  return Object.fromEntries(
    Object.entries(settings).filter(([name, setting]) => keep(name, setting)),
  );
}

function scopesOf({ parameters, experts, slices = [] }: MergeStep): Settings[] {
  const holders = [...experts, ...slices, ...slices.flatMap(({ sources }) => sources)];
  return [parameters, ...holders.map((holder) => holder.parameters)].map((scope) => scope ?? {});
}

export function variesByTensor(step: MergeStep): boolean {
  return (
    step.slices !== undefined ||
    scopesOf(step).some((scope) => Object.values(scope).some(Array.isArray))
  );
}

/** The parameters that are the same for every tensor, with defaults for the rest. Checks all names. */
export function resolveFixed(
  step: MergeStep,
  method: MergeMethod,
  notes: string[],
): ResolvedParameters {
  const options = optionsOf(method);
  const varying = options.find(({ name }) => Array.isArray(step.parameters?.[name]));
  if (varying)
    throw parameterError(varying.name, 'It holds for the whole model.', 'Give one value.');
  const inert = (method.inert ?? []).filter((name) =>
    scopesOf(step).some((scope) => name in scope),
  );
  if (inert.length > 0)
    notes.push(`As in mergekit, ${method.id} makes no use of ${inert.join(' or ')}.`);

  const isKnown = (name: string): boolean => method.parameters.some((spec) => spec.name === name);
  // An unknown name is passed on whatever its setting, to be refused.
  const fixed = (settings?: Settings): ParameterValues =>
    pick(
      settings,
      (name, setting) => !inert.includes(name) && !(Array.isArray(setting) && isKnown(name)),
    ) as ParameterValues;
  const oneSitsOut = step.experts.some(({ parameters }) => parameters?.density === 0);
  return resolveParameters(
    step.method,
    [...(oneSitsOut ? method.parameters.map(forOneTensor) : method.parameters), ...options],
    fixed(step.parameters),
    step.experts.map(({ parameters }) => fixed(parameters)),
  );
}

/** As in mergekit, a model's own parameters go by its own name for a tensor, which a slice may renumber. */
function sourceName({ experts, target, slice }: MergedTensor, expert: number): string {
  return (slice && experts[expert]?.source().tensor) ?? target.name;
}

function unusedFilters(step: MergeStep, { merged }: Lineup): string[] {
  const names = merged.flatMap((tensor) => [
    tensor.target.name,
    ...membersOf(tensor).map((expert) => sourceName(tensor, expert)),
  ]);
  const entries = scopesOf(step).flatMap((scope) => Object.values(scope).filter(isFiltered).flat());
  const unused = entries.filter((entry) => !names.some((name) => matches(entry, name)));
  return [...new Set(unused.map(({ filter }) => filter))].map(
    (filter) =>
      `The filter "${filter}" matches no tensor. A filter is a plain part of a name, not a pattern.`,
  );
}

/** Lists have a value for each expert that takes part in the tensor. */
export function resolveByTensor(
  step: MergeStep,
  method: MergeMethod,
  lineup: Lineup,
  { notes, warnings }: { notes: string[]; warnings: string[] },
): Map<MergedTensor, ResolvedParameters> {
  const specs = method.parameters.map(forOneTensor);
  const isOwn = (name: string): boolean =>
    specs.some((spec) => spec.name === name && spec.perExpert);
  const inEffect = (settings?: Settings): Settings =>
    pick(settings, (name) => !method.inert?.includes(name));
  const outermost = pick(step.parameters, (name) => specs.some((spec) => spec.name === name));
  const depths = depthsOf(lineup.template.tensors);
  const settled = new Map<string, ResolvedParameters>();
  const remarks: string[] = [];
  const filtered = REQUIRED.filter((name) =>
    scopesOf(step).some((scope) => name in scope && isFiltered(scope[name])),
  );
  const unset = new Map<string, string>();

  function resolve(tensor: MergedTensor): ResolvedParameters {
    const { target, slice } = tensor;
    const depth = slice?.depth ?? depths.get(target) ?? 0;
    const definition = slice && step.slices?.[slice.index];
    const outer = [inEffect(definition?.parameters), outermost];
    // What is left to the shared value is a comma-separated list, with one value for each expert.
    const isList = (setting: Setting): boolean =>
      typeof setting === 'string' && setting.includes(',');
    const shared = valuesFor(
      outer.map((scope) => pick(scope, (name, setting) => !isOwn(name) || isList(setting))),
      target.name,
      depth,
    );
    const inherited = outer.map((scope) =>
      pick(scope, (name, setting) => isOwn(name) && !isList(setting)),
    );
    const own = membersOf(tensor).map((expert, member) => {
      const source = slice && definition?.sources[slice.sources[member]];
      const scopes = [
        inEffect(source?.parameters),
        inEffect(step.experts[expert].parameters),
        ...inherited,
      ];
      return valuesFor(scopes, sourceName(tensor, expert), depth);
    });
    for (const name of filtered)
      if (!(name in shared) && own.some((values) => !(name in values)))
        unset.set(name, target.name);
    const key = JSON.stringify([shared, own]);
    if (!settled.has(key)) {
      const given = resolveParameters(step.method, specs, shared, own);
      settled.set(key, method.settle?.(given, own.length, remarks) ?? given);
    }
    return settled.get(key) ?? {};
  }

  const byTensor = new Map<MergedTensor, ResolvedParameters>();
  for (const tensor of lineup.merged) {
    if (tensor.averaged || membersOf(tensor).length === 0) continue;
    try {
      byTensor.set(tensor, resolve(tensor));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      throw new InputError(
        `${error.subject}, at ${tensor.target.name}`,
        error.problem,
        error.advice,
      );
    }
  }
  notes.push(...new Set(remarks));
  warnings.push(
    ...unusedFilters(step, lineup),
    ...[...unset].map(
      ([name, tensor]) =>
        `No filter gives ${name} a value for tensors such as ${tensor}, which get its default. Add an entry without a filter.`,
    ),
  );
  return byTensor;
}
