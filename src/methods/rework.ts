// What a method that prunes, distills or adapts is: what it is given, and what it gives back.
import type { Context } from '../compute/context';
import type { Examples } from '../data/batches';
import type { Value } from '../graph/types';
import type { Chart } from '../protocol/charts';
import type { MethodInfo, ParameterValues } from '../protocol/methods';
import type { QuantizeStep, ReworkKind } from '../protocol/recipe';
import { withPresets, type Cost, type Deliverable, type Presets, type Stage } from './learning';
import type { Narrowing } from './model/channels';
import type { Trainee } from './training/trainee';

/** All that a method gets where the model has no graph. */
export interface Subject extends Pick<Trainee, 'model' | 'path' | 'layers'> {
  /** By layer: the sparsity that a rule sets, which is 0 for one that is kept. */
  rules: Map<Value, number>;
}

/** For a distillation, this is the teacher. */
export interface Assignment extends Trainee, Subject {
  /** A student that the user named, with the same examples. The result then takes its place. */
  student?: Trainee;
  /** What the result will be measured on, for scoring baselines beside it. Nothing may learn from it. */
  test?: Examples;
  /** For parameters that are paths. What is opened counts as an input of the job. */
  openModel(path: string): Promise<Trainee>;
  openData(path: string, reader: Trainee): Promise<Examples>;
}

export interface Reworked {
  /** Those that changed. A function is called when its turn comes, so that not all need fit in memory. */
  weights: ReadonlyMap<Value, Float32Array | (() => Float32Array)>;
  /** Then `weights` has all that lost channels. */
  narrowing?: Narrowing;
  /** For weights that lie on a grid: the plain rounding that stores them as codes in an ONNX output. */
  rounding?: Pick<QuantizeStep, 'parameters' | 'layers'>;
  charts?: Chart[];
  notes?: string[];
  warnings?: string[];
  /** For the report. */
  figures?: Record<string, unknown>;
  files?: Deliverable[];
}

/** What is known of the result beforehand. A layer that is absent from a map stays as it is, and null is unknown. */
export interface Outlook {
  sparsities?: Map<Value, number | null>;
  shapes?: Map<Value, number[] | null>;
}

export interface Course {
  /** Absent where nothing is trained. */
  cost?: Cost;
  /** The memory that it holds at its peak, besides the model's weights. */
  bytes?: number;
  /** Said with the estimate, while there is still time to stop. */
  caution?: string;
  /** Only ONNX can hold a narrowed graph. `preferred` makes it the format of an output folder. */
  onnx?: 'needed' | 'preferred';
  outlook?: Outlook;
  /** For the preview and the report. */
  notes?: string[];
  run(stage: Stage): Promise<Reworked>;
}

/** Refuses whatever it cannot do, and says what the rest will take. It runs for every preview, so it trains nothing. */
export type Planner<Parameters, Given = Assignment> = (
  given: Given,
  parameters: Parameters,
  context: Context,
) => Course | Promise<Course>;

export interface ReworkMethod<Parameters = ParameterValues> extends MethodInfo {
  kind: ReworkKind;
  presets?: Presets;
  /** Its own defaults for parameters that every such method has. */
  defaults?: ParameterValues;
  /** Those that depend on what else is set. */
  defaultsBy?(parameters: Partial<Parameters>): ParameterValues;
  /** Whether it learns from data that it can also do without. Otherwise all such data serves the test. */
  usesData?(parameters: Parameters): boolean;
  /** Its code is loaded only when it is used. */
  load(): Promise<Planner<Parameters>>;
  /** For settings under which the weights alone will do. */
  withoutGraph?(parameters: Parameters): Promise<Planner<Parameters, Subject>> | undefined;
}

type Declaration<Parameters> = Omit<ReworkMethod<Parameters>, 'needs'> & {
  needs: Pick<MethodInfo['needs'], 'data' | 'labels'>;
};

export function defineRework<Parameters>(method: Declaration<Parameters>): ReworkMethod {
  const { needs, parameters, presets } = method;
  return {
    ...method,
    learns: presets !== undefined,
    needs: { base: false, fisher: false, ...needs },
    parameters: presets ? withPresets(parameters, presets) : parameters,
  } as unknown as ReworkMethod;
}
