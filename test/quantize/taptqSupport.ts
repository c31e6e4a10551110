import { randomFrom } from '../../src/compute/random';
import { total } from '../support/numbers';

export const upTo = (count) => Array.from({ length: count }, (_, at) => at);
export const squares = (values) => total(values.map((value) => value ** 2));

export function bell(count, seed) {
  const random = randomFrom(seed);
  return new Float32Array(count).map(
    () => Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random()),
  );
}
