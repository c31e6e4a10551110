// The part of a method's declaration that forms, help and schemas are made from.
import type { ReworkKind } from './recipe';

export type ParameterValue = number | boolean | string;
export type ParameterValues = Record<string, ParameterValue>;

/** One value, or evenly spaced knots from the first layer to the last. */
export type Gradient = ParameterValue | ParameterValue[];

/** Holds for the tensors whose name contains `filter`; for all if that is absent or "*". */
export interface FilteredValue {
  filter?: string;
  value: Gradient;
}

/** What a recipe may give a merge method's parameter. Of several filters, the first match wins. */
export type Setting = Gradient | FilteredValue[];
export type Settings = Record<string, Setting>;

/** One tensor's values. A list has a place for every expert, null where a slice leaves it out. */
export type VaryingParameters = Record<string, ParameterValue | null | (ParameterValue | null)[]>;

export interface ParameterSpec {
  name: string;
  help: string;
  type: 'number' | 'integer' | 'boolean' | 'text';
  /** Absent where the method works one out, as `help` then says. */
  default?: ParameterValue;
  /** Where the editor's form starts, if not at the default. */
  suggested?: ParameterValue;
  choices?: string[];
  /** The text is the path of this. */
  path?: 'model' | 'data' | 'file';
  /** The form shows it without being asked, as it does those with a slider. */
  prominent?: boolean;
  /** Each expert may have a value of its own. */
  perExpert?: boolean;
  min?: number;
  /** An exclusive lower bound. */
  above?: number;
  max?: number;
  /** The values tried when there is data, unless this or one of the named parameters is set. */
  tuning?: { values: number[] | 'experts'; unless?: string[] };
  /** The span worth exploring. A `max` of "experts" is their number. */
  slider?: { min: number; max: number | 'experts'; step: number };
}

export interface MethodInfo {
  id: string;
  kind: 'merge' | 'quantize' | ReworkKind;
  title: string;
  purpose: string;
  citation?: string;
  /** `data` is unlabelled examples; `activations` means that it quantizes them too. */
  needs: {
    base: boolean;
    fisher: boolean;
    data?: boolean;
    /** That data has to be labelled. */
    labels?: boolean;
    activations?: boolean;
    /** How many it merges, if not any number. */
    experts?: { min: number; max?: number };
  };
  /** It runs or trains the models, so a preview cannot show the result. */
  learns?: boolean;
  /** It serves a rare need, so it is listed apart. */
  advanced?: boolean;
  /** The method that runs instead when there are no Fisher values. */
  withoutFisher?: string;
  parameters: ParameterSpec[];
}

export interface MethodCatalog {
  methods: MethodInfo[];
  /** Parameters that every merge method takes. */
  mergeOptions: ParameterSpec[];
  /** Those that matter only with data. */
  dataOptions: ParameterSpec[];
  evaluationOptions: ParameterSpec[];
  quantizeMethods: MethodInfo[];
  /** Parameters that a rule may also set for some layers. */
  layerOptions: ParameterSpec[];
  /** Those that hold for the whole model. */
  quantizeOptions: ParameterSpec[];
  /** Those that prune, distill or adapt, and the parameters that they all take. */
  reworkMethods: MethodInfo[];
  reworkOptions: ParameterSpec[];
  /** The method "auto" of each kind that has one. */
  automatic: MethodInfo[];
}

/** Those of the options that a method does not declare in a form of its own. */
export function optionsBeside(
  { parameters }: MethodInfo,
  options: ParameterSpec[],
): ParameterSpec[] {
  return options.filter(({ name }) => !parameters.some((own) => own.name === name));
}

/** These methods of one kind, after its "auto" if it has one. */
export function withAuto(automatic: MethodInfo[], methods: MethodInfo[]): MethodInfo[] {
  return [...automatic.filter(({ kind }) => kind === methods[0].kind), ...methods];
}
