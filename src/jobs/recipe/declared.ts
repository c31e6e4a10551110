// The methods and parameters that may be named at each place of a recipe, and checks of those that are.
import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../../checkpoint/files';
import { AUTO_METHODS } from '../../methods/auto';
import { resolveValue } from '../../methods/parameters';
import { MERGE_METHODS, QUANTIZE_METHODS, reworkMethods } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import type { MethodInfo, ParameterSpec } from '../../protocol/methods';
import { REWORK_KINDS, type ReworkKind } from '../../protocol/recipe';
import { AUTO } from '../../protocol/search';
import { autoSpecsOf } from '../auto/options';
import { countsBase } from '../merge/choice';
import { optionsOf } from '../merge/options';
import { forOneTensor } from '../merge/settings';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS } from '../quantize/options';
import { specsOf } from '../rework/options';
import { EVALUATION_OPTIONS } from '../running/options';
import { valueAt } from './document';
import type { Dialect, Path } from './keys';
import { MASK_TYPE } from './mergekit';
import { suggestion, type Problem } from './problems';

export interface MethodPlace {
  path: Path;
  methods: MethodInfo[];
}

export interface ParameterPlace {
  /** Of the map that holds the parameters. */
  path: Path;
  /** As it would follow "for". */
  owner: string;
  specs: ParameterSpec[];
  /** Accepted without effect. */
  inert: string[];
  /** The method's parameters that belong further out. */
  shared: string[];
  /** As in mergekit, nothing that stands there is read. */
  isDropped?: boolean;
}

export interface Declared {
  methods: MethodPlace[];
  parameters: ParameterPlace[];
}

function itemsAt(contents: unknown, path: Path): Path[] {
  const list = valueAt(contents, path);
  return Array.isArray(list) ? list.map((_, index) => [...path, index]) : [];
}

function mergePlaces(contents: unknown, step: Path, dialect: Dialect): Declared {
  const [methodKey, expertsKey] =
    dialect === 'ours' ? ['method', 'experts'] : ['merge_method', 'models'];
  const methods = [{ path: [...step, methodKey], methods: MERGE_METHODS }];
  const method = MERGE_METHODS.find(({ id }) => id === valueAt(contents, methods[0].path));
  if (!method) return { methods, parameters: [] };
  const { id, parameters: all, inert = [] } = method;
  const own = all.filter(({ perExpert }) => perExpert);
  const shared = all.filter(({ perExpert }) => !perExpert).map(({ name }) => name);
  const outer = (path: Path, specs: ParameterSpec[]): ParameterPlace => ({
    path: [...path, 'parameters'],
    owner: id,
    specs,
    inert: dialect === 'ours' ? inert : [...inert, MASK_TYPE],
    shared: [],
  });
  const inner = (path: Path, specs: ParameterSpec[]): ParameterPlace => ({
    path: [...path, 'parameters'],
    owner: `one model of ${id}`,
    specs,
    inert,
    shared: dialect === 'ours' ? shared : [...shared, MASK_TYPE],
  });
  const slices = itemsAt(contents, [...step, 'slices']);
  const sources = slices.flatMap((slice) => itemsAt(contents, [...slice, 'sources']));
  return {
    methods,
    parameters: [
      outer(step, [...all, ...optionsOf(method)]),
      ...itemsAt(contents, [...step, expertsKey]).map((path) => ({
        ...inner(path, own.map(forOneTensor)),
        isDropped:
          dialect === 'mergekit' &&
          !countsBase(method) &&
          isDeepStrictEqual(
            valueAt(contents, [...path, 'model']),
            valueAt(contents, ['base_model']),
          ),
      })),
      ...slices.map((path) => outer(path, all.map(forOneTensor))),
      ...sources.map((path) => inner(path, own.map(forOneTensor))),
    ],
  };
}

function plainPlace(step: Path, owner: string, specs: ParameterSpec[]): ParameterPlace {
  return { path: [...step, 'parameters'], owner, specs, inert: [], shared: [] };
}

function quantizePlaces(contents: unknown, step: Path): Declared {
  const paths = [step, ...itemsAt(contents, [...step, 'layers'])].map((path) => [
    ...path,
    'method',
  ]);
  const used = QUANTIZE_METHODS.filter(({ id }) =>
    paths.some((path) => valueAt(contents, path) === id),
  );
  const specs = [
    ...used.flatMap(({ parameters }) => parameters),
    ...LAYER_OPTIONS,
    ...QUANTIZE_OPTIONS,
  ];
  return {
    methods: paths.map((path) => ({ path, methods: QUANTIZE_METHODS })),
    parameters:
      used.length > 0 ? [plainPlace(step, used.map(({ id }) => id).join(' and '), specs)] : [],
  };
}

function reworkPlaces(contents: unknown, step: Path, kind: ReworkKind): Declared {
  const [path, methods] = [[...step, kind, 'method'], reworkMethods(kind)];
  const used = methods.find(({ id }) => id === valueAt(contents, path));
  return {
    methods: [{ path, methods }],
    parameters: used ? [plainPlace([...step, kind], used.id, specsOf(used))] : [],
  };
}

/** With "auto" among the step's methods, and with its parameters where it is the one. */
function withAuto(contents: unknown, step: Path, declared: Declared): Declared {
  const auto = AUTO_METHODS.find(({ kind }) => kind === step.at(-1));
  const [main, ...others] = declared.methods;
  if (!auto) return declared;
  return {
    methods: [{ ...main, methods: [auto, ...main.methods] }, ...others],
    parameters:
      valueAt(contents, main.path) === AUTO
        ? [plainPlace(step, AUTO, autoSpecsOf(auto))]
        : declared.parameters,
  };
}

export function declaredIn(contents: unknown, dialect: Dialect): Declared {
  if (dialect === 'mergekit') return mergePlaces(contents, [], dialect);
  const steps = itemsAt(contents, ['steps']).flatMap((step): Declared[] => [
    withAuto(contents, [...step, 'merge'], mergePlaces(contents, [...step, 'merge'], dialect)),
    ...REWORK_KINDS.map((kind) =>
      withAuto(contents, [...step, kind], reworkPlaces(contents, step, kind)),
    ),
    withAuto(contents, [...step, 'quantize'], quantizePlaces(contents, [...step, 'quantize'])),
    {
      methods: [],
      parameters: [plainPlace([...step, 'evaluate'], 'evaluate', EVALUATION_OPTIONS)],
    },
  ]);
  return {
    methods: steps.flatMap(({ methods }) => methods),
    parameters: steps.flatMap(({ parameters }) => parameters),
  };
}

function isRead({ isDropped }: ParameterPlace): boolean {
  return !isDropped;
}

function namesAt(contents: unknown, path: Path): string[] {
  const map = valueAt(contents, path);
  return isRecord(map) ? Object.keys(map) : [];
}

function adviceOnParameter(
  name: string,
  names: string[],
  shared: string[],
): Pick<Problem, 'advice' | 'correction'> {
  if (shared.includes(name))
    return { advice: 'It holds for all models: move it to the outer "parameters".' };
  const nearest = suggestion(name, names);
  const isLeftOver = MERGE_METHODS.some(({ parameters }) =>
    parameters.some((spec) => spec.name === name),
  );
  return isLeftOver
    ? { ...nearest, advice: `It belongs to other methods. ${nearest.advice}` }
    : nearest;
}

export function unknownNames(contents: unknown, { methods, parameters }: Declared): Problem[] {
  const unknownMethods = methods.flatMap(({ path, methods: known }): Problem[] => {
    const [given, ids] = [valueAt(contents, path), known.map(({ id }) => id)];
    if (typeof given !== 'string' || ids.includes(given)) return [];
    const { advice, correction } = suggestion(given, ids);
    const problem = `There is no method "${given}".`;
    return [
      {
        path,
        part: 'value',
        problem,
        correction,
        advice: correction ? advice : `Give one of ${ids.join(', ')}.`,
      },
    ];
  });
  const unknownParameters = parameters
    .filter(isRead)
    .flatMap(({ path, owner, specs, inert, shared }) => {
      const names = specs.map(({ name }) => name);
      return namesAt(contents, path)
        .filter((name) => !names.includes(name) && !inert.includes(name))
        .map((name): Problem => ({
          path: [...path, name],
          part: 'key',
          problem: `There is no parameter "${name}" for ${owner}.`,
          ...adviceOnParameter(name, names, shared),
        }));
    });
  return [...unknownMethods, ...unknownParameters];
}

/** The values in a setting: itself, a gradient's knots, or those of its filters. */
function leavesOf(contents: unknown, path: Path): Path[] {
  const value = valueAt(contents, path);
  if (Array.isArray(value))
    return itemsAt(contents, path).flatMap((item) => leavesOf(contents, item));
  return isRecord(value) ? leavesOf(contents, [...path, 'value']) : [path];
}

function problemWith(spec: ParameterSpec, value: unknown, path: Path): Problem[] {
  if (typeof value !== 'number' && typeof value !== 'boolean' && typeof value !== 'string')
    return [];
  try {
    for (const one of spec.perExpert ? String(value).split(',') : [value]) resolveValue(spec, one);
    return [];
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return [
      { path, part: 'value', problem: `${spec.name}: ${error.problem}`, advice: error.advice },
    ];
  }
}

export function wrongValues(contents: unknown, { parameters }: Declared): Problem[] {
  return parameters
    .filter(isRead)
    .flatMap(({ path, specs }) =>
      specs.flatMap((spec) =>
        leavesOf(contents, [...path, spec.name]).flatMap((leaf) =>
          problemWith(
            leaf.length > path.length + 1 ? forOneTensor(spec) : spec,
            valueAt(contents, leaf),
            leaf,
          ),
        ),
      ),
    );
}
