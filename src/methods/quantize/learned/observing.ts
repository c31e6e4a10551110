// Grids for activations, from what they hold on batches of examples.
import { rowsIn } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import type { Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import type { Draft } from '../model/draft';
import { activationWidths } from '../model/edges';
import { Observer, type Calibration } from '../model/observer';
import type { Assignment } from './course';
import { Walk } from './reconstruction';
import type { SiteGrids, Sites } from './sites';

/** Shows each value on each batch, without padding. */
export type Pass = (see: (value: Value, data: Float32Array) => void) => Promise<void>;

export function passOver(
  draft: Draft,
  which: 'float' | 'quantized',
  batches: Batch[],
  values: Value[],
): Pass {
  return async (see) => {
    if (values.length === 0) return;
    await new Walk(draft, which, batches).visit(values, (found, at) => {
      for (const value of values)
        see(value, rowsIn(batches[at], found[value], found[value].shape.at(-1) ?? 1).data);
    });
  };
}

/** After a first pass, which refuses values that are not finite. */
export async function observe({ path }: Assignment, pass: Pass): Promise<Map<Value, Observer>> {
  const observers = new Map<Value, Observer>();
  await pass((value, data) => {
    observers
      .set(value, observers.get(value) ?? new Observer())
      .get(value)
      ?.firstPass(data);
  });
  for (const [value, { range }] of observers)
    if (!range.every(Number.isFinite))
      throw new InputError(
        path,
        `On these examples its value "${value}" is NaN or infinite.`,
        'Check the data and the model.',
      );
  return observers;
}

export function widthsOf({
  model,
  graph,
  activations = { bits: 8 },
}: Assignment): (value: Value) => number {
  return activationWidths(model, graph, activations);
}

/** As plain rounding calibrates, but on the draft as it stands. */
export async function calibratedGrids(
  assignment: Assignment,
  draft: Draft,
  sites: Sites,
  batches: Batch[],
  calibration: Omit<Calibration, 'activation_bits'>,
): Promise<SiteGrids> {
  const pass = passOver(draft, 'quantized', batches, [...sites.keys()]);
  const [observers, widthOf] = [await observe(assignment, pass), widthsOf(assignment)];
  if (Observer.needsSecondPass({ ...calibration, activation_bits: 8 }))
    await pass((value, data) => observers.get(value)?.secondPass(data));
  return new Map(
    [...observers].map(([value, each]) => [
      value,
      each.gridFor({ ...calibration, activation_bits: widthOf(value) }),
    ]),
  );
}
