// What a merge that learns is given, and what it gives back.
import type { Contents, Part } from '../../../checkpoint/parts';
import type { ModelConfig, Tensor } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { addScaled } from '../../../compute/linalg';
import type { Dataset } from '../../../data/types';
import type { Graph, Task, Value, Weights } from '../../../graph/types';
import type { Chart } from '../../../protocol/charts';
import type { ParameterValues } from '../../../protocol/methods';
import type { Adapter } from '../../../train/lora';
import type { Cost, Deliverable, Stage } from '../../learning';

export type WeightReader = (name: Value) => Float32Array;

export interface Expert {
  name: string;
  path: string;
  /** A merged weight has the same name in every expert's graph. The others are its own. */
  graph: Graph;
  task: Task;
  config?: ModelConfig;
  /** Where its preprocessor may be. */
  folders: string[];
  /** By the graph's names. */
  tensors: Map<Value, Tensor>;
  /** Reads anew each time. It gives the base's values for a merged weight that it lacks. */
  read: WeightReader;
  /** Never among those that accuracy is measured on. */
  examples?: { data: Dataset; indices: number[] };
}

export interface Lesson {
  experts: Expert[];
  /** The weights that are merged, the statistics of batch norms among them. */
  merged: Map<Value, Tensor>;
  /** Tensors of the output that are copies of a merged weight, such as a tied output layer. */
  copies: Map<string, Value>;
  readBase: WeightReader;
  seed: number;
}

/** A lesson once work has begun. */
export interface Studio extends Lesson {
  context: Context;
  /** The merged weight as the starting merge has it. */
  readStart(name: Value): Promise<Float32Array>;
  /** What the starting merge scaled the summed changes by, if that is all it did. */
  startScale?: number;
  stage: Stage;
}

/** A LoRA adapter for one expert, by the weights that it adapts. */
export interface NamedAdapter {
  folder: string;
  expert: number;
  alpha: number;
  layers: Map<Value, Adapter>;
}

export interface Learned {
  /** Values for merged weights, by their names. The others stay as the starting merge has them. */
  weights: Part<unknown>[];
  /** Per expert, other values for some of its own weights. */
  heads?: Part<unknown>[];
  files?: Deliverable[];
  adapters?: NamedAdapter[];
  /** Parameters that it chose for itself. */
  chosen?: ParameterValues;
  /** For the report. */
  figures: Record<string, unknown>;
  charts: Chart[];
  notes?: string[];
  warnings?: string[];
}

export interface Course {
  cost: Cost;
  /** Said with the estimate, while there is still time to stop. */
  caution?: string;
  run(studio: Studio): Promise<Learned>;
}

/** Refuses whatever it cannot learn from, and says what the rest will take. */
export type Teacher<Parameters> = (
  lesson: Lesson,
  parameters: Parameters,
  context: Context,
) => Promise<Course>;

export function weightsBy(names: Iterable<Value>, read: WeightReader): Weights {
  return new Map([...names].map((name) => [name, read(name)]));
}

/** The expert's head on the base's body. */
export function baseUnder({ merged, readBase }: Lesson, { read }: Expert): WeightReader {
  return (name) => (merged.has(name) ? readBase(name) : read(name));
}

export function changeOf({ readBase }: Lesson, { read }: Expert, name: Value): Float32Array {
  const [change, base] = [read(name), readBase(name)];
  for (let at = 0; at < change.length; at++) change[at] -= base[at];
  return change;
}

export function entriesOf({ merged }: Lesson, weights: Weights): Contents<never>['entries'] {
  return [...weights].map(([name, values]) => [
    name,
    { shape: merged.get(name)?.shape ?? [values.length], values },
  ]);
}

export function namesOf({ experts }: Lesson): string[] {
  return experts.map(({ name }) => name);
}

export function scaled(changes: Weights, scale: number): Weights {
  return new Map([...changes].map(([name, values]) => [name, values.map((x) => x * scale)]));
}

export function movedBy(origin: WeightReader, changes: Weights): WeightReader {
  return (name) => {
    const values = origin(name);
    addScaled({ data: values }, { data: changes.get(name) ?? new Float32Array() });
    return values;
  };
}

/** Adds `more` to the changes so far. */
export function accumulate(total: Weights, more: Iterable<[string, Float32Array]>): void {
  for (const [name, values] of more) {
    const earlier = total.get(name);
    if (earlier) addScaled({ data: earlier }, { data: values });
    else total.set(name, values.slice());
  }
}
