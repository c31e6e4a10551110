// Weighted sums, taken as a multiple of one input plus the others' offsets from it. A value that
// all inputs share then comes through exactly whenever the coefficients sum to 1.
import { kernels, type Pointer } from '../../../compute/kernels';
import { allocateVector, floatsAt, padded } from '../../../compute/memory';
import { sum } from '../../../compute/numbers';
import type { Span } from '../../../compute/spans';
import { geometry } from './kernels';
import type { Grouping } from './measure';

export function blend(
  out: Pointer,
  inputs: Pointer[],
  coefficients: number[],
  length: number,
): void {
  // From the input that counts most, so that coefficients of 0 and 1 pick an input exactly.
  const sizes = coefficients.map(Math.abs);
  const main = sizes.indexOf(Math.max(...sizes));
  const anchor = inputs[Math.max(0, main)];
  let [start, startFactor] = [anchor, sum(coefficients)];
  if (inputs.length === 1) kernels.scale(out, anchor, startFactor, length);
  inputs.forEach((values, input) => {
    if (input === main) return;
    geometry.addOffset(out, start, startFactor, values, anchor, coefficients[input], length);
    [start, startFactor] = [out, 1];
  });
}

/** Coefficients that differ by row or by column. */
export interface GroupFactors {
  grouping: Grouping;
  /** Per group: first the sum of the coefficients, then that of each input after the first. */
  factors: Float32Array[];
}

export function allocateGroupFactors(grouping: Grouping, inputs: number): GroupFactors {
  // Shared, so that handing them to a thread with each slice does not copy them.
  const bytes = grouping[grouping.along] * 4;
  const factors = Array.from(
    { length: inputs },
    () => new Float32Array(new SharedArrayBuffer(bytes)),
  );
  return { grouping, factors };
}

export function setGroup({ factors }: GroupFactors, group: number, coefficients: number[]): void {
  factors.forEach((ofInput, input) => {
    ofInput[group] = input === 0 ? sum(coefficients) : coefficients[input];
  });
}

/** Gives each element of the chunk the value of its row or column. */
function spread(out: Pointer, perGroup: Float32Array, grouping: Grouping, chunk: Span): void {
  const { along, columns } = grouping;
  const values = floatsAt(out, padded(chunk.count)).fill(0, chunk.count);
  for (let done = 0; done < chunk.count;) {
    const column = (chunk.start + done) % columns;
    const count = Math.min(columns - column, chunk.count - done);
    if (along === 'columns') values.set(perGroup.subarray(column, column + count), done);
    else values.fill(perGroup[(chunk.start + done - column) / columns], done, done + count);
    done += count;
  }
}

export function blendGroups(
  out: Pointer,
  inputs: Pointer[],
  { grouping, factors }: GroupFactors,
  chunk: Span,
): void {
  const length = padded(chunk.count);
  const perElement = allocateVector(length);
  inputs.forEach((values, input) => {
    spread(perElement, factors[input], grouping, chunk);
    if (input === 0) geometry.multiplyEach(out, values, perElement, length);
    else geometry.addOffsetEach(out, values, inputs[0], perElement, length);
  });
}
