// Inputs for a model that has to be run without data.
import { elementCount } from '../compute/dtypes';
import { ELEMENT_TYPES } from './elementTypes';
import type { Feeds, Graph, HostTensor, Port } from './types';

const USUAL_TOKENS = 64;

const USUAL_SIDE = 224;

/** A graph may declare any size, and nobody asked for it to be run. */
const LARGEST_MADE_UP_INPUT = 1 << 22;

function usualShape({ shape: declared = [] }: Port): number[] {
  const open = declared.length === 4 ? [1, 3, USUAL_SIDE, USUAL_SIDE] : [1, USUAL_TOKENS];
  return declared.map((size, axis) => (typeof size === 'number' ? size : (open[axis] ?? 1)));
}

export function takesSmallInputs({ inputs }: Pick<Graph, 'inputs'>): boolean {
  return inputs.every((port) => elementCount(usualShape(port)) <= LARGEST_MADE_UP_INPUT);
}

/** One example of ones, with usual sizes where the graph leaves them open. */
export function madeUpFeeds({ inputs }: Pick<Graph, 'inputs'>): Feeds {
  const tensorOf = (port: Port): HostTensor => {
    const [{ type }, shape] = [port, usualShape(port)];
    const { Data } = ELEMENT_TYPES[type];
    const data = new Data(
      new ArrayBuffer(elementCount(shape) * new Data(new ArrayBuffer(0)).BYTES_PER_ELEMENT),
    );
    if (data instanceof BigInt64Array || data instanceof BigUint64Array) data.fill(1n);
    else data.fill(1);
    return { type, shape, data };
  };
  return Object.fromEntries(inputs.map((port) => [port.name, tensorOf(port)]));
}
