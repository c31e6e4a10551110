// The part of a method's declaration that forms, help and schemas are made from.

export type ParameterValue = number | boolean | string;
export type ParameterValues = Record<string, ParameterValue>;

export interface ParameterSpec {
  name: string;
  help: string;
  type: 'number' | 'integer' | 'boolean' | 'text';
  /** Absent where the method works one out, as `help` then says. */
  default?: ParameterValue;
  /** Where the editor's form starts, if not at the default. */
  suggested?: ParameterValue;
  choices?: string[];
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
  kind: 'merge' | 'quantize';
  title: string;
  purpose: string;
  citation?: string;
  /** `data` is unlabelled examples; `activations` means that it quantizes them too. */
  needs: { base: boolean; fisher: boolean; data?: boolean; activations?: boolean };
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
}
