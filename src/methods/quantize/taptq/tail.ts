// The tail relative error (TRE): how far off a module's largest outputs are.
import { allocateVector, fillTail, floatsAt, withScratch } from '../../../compute/memory';
import { findCuts } from '../../../compute/topK';

const EPSILON = 1e-12;

/** Over the share `rho` of the outputs, and at least one, that are largest in the float model. */
export function tailError(wanted: Float32Array, found: Float32Array, rho: number): number {
  const tail = Math.max(1, Math.floor(rho * wanted.length));
  const [{ bits }] = withScratch(() => {
    const vector = allocateVector();
    return findCuts(wanted.length, [tail], (_, { start, count }) => {
      floatsAt(vector, count).set(wanted.subarray(start, start + count));
      fillTail(vector, count, count);
      return vector;
    });
  });
  const [least] = new Float32Array(Uint32Array.of(bits).buffer);
  let ties = tail;
  for (let at = 0; at < wanted.length; at++) if (Math.abs(wanted[at]) > least) ties--;
  let [error, energy] = [0, 0];
  for (let at = 0; at < wanted.length; at++) {
    const size = Math.abs(wanted[at]);
    if (size < least || (size === least && ties-- <= 0)) continue;
    error += (wanted[at] - found[at]) ** 2;
    energy += size ** 2;
  }
  return error / (energy + EPSILON);
}

/** norm(found - wanted) / norm(wanted), over all outputs. */
export function outputError(wanted: Float32Array, found: Float32Array): number {
  let [error, energy] = [0, 0];
  for (let at = 0; at < wanted.length; at++) {
    error += (wanted[at] - found[at]) ** 2;
    energy += wanted[at] ** 2;
  }
  return Math.sqrt(error / (energy + EPSILON));
}
