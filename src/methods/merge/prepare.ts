// Runs the part of a method that has to see a whole tensor.
import { withReader } from '../../checkpoint/reader';
import { runOn, type Context } from '../../compute/context';
import { kernels } from '../../compute/kernels';
import { CHUNK, floatsAt, padded } from '../../compute/memory';
import { sum } from '../../compute/numbers';
import { split, whole } from '../../compute/spans';
import { findMergeMethod } from '../registry';
import { TensorMerger, type MergeOrder } from './merger';
import { prepareTensor } from './tasks';

function readChange(order: MergeOrder, expert: number): Float32Array {
  return withReader((reader) => {
    const pass = new TensorMerger(reader, order).pass();
    const change = new Float32Array(pass.count);
    for (const chunk of split(whole(pass.count), CHUNK))
      change.set(floatsAt(pass.loadChange(expert, chunk), chunk.count), chunk.start);
    return change;
  });
}

function baseEnergy(order: MergeOrder): number {
  return withReader((reader) => {
    const pass = new TensorMerger(reader, order).pass();
    const energies = [...split(whole(pass.count), CHUNK)].map((chunk) => {
      const values = pass.loadBase(chunk);
      return kernels.dot(values, values, padded(chunk.count));
    });
    return sum(energies);
  });
}

async function run(order: MergeOrder, context: Context): Promise<unknown> {
  const method = findMergeMethod(order.method);
  if (!method.solve) return method.prepare && runOn(context, prepareTensor, order);
  const tensor = {
    ...order.tensor,
    experts: order.experts.length,
    readChange: (expert: number) => readChange(order, expert),
    baseEnergy: () => baseEnergy(order),
  };
  return method.solve(tensor, order.parameters, context);
}

/** `advance` is given shares of the work as they are done, which add up to 1. */
export async function prepareOrder(
  order: MergeOrder,
  context: Context,
  advance?: (share: number) => void,
): Promise<unknown> {
  let done = 0;
  const onProgress = ({ fraction }: { fraction: number }): void => {
    advance?.(fraction - done);
    done = fraction;
  };
  const prepared = await run(order, { ...context, onProgress });
  onProgress({ fraction: 1 });
  return prepared;
}

/** The same for orders of one lineup that prepare alike: `lambda` only scales what follows. */
export function preparationKey({ method, parameters, tensor, experts }: MergeOrder): string {
  const sources = experts.map((source) => source && [source.path, source.tensor]);
  return JSON.stringify([method, { ...parameters, lambda: undefined }, tensor, sources]);
}

/** Roughly: arrays of numbers are all that can be large. */
function bytesOf(value: unknown): number {
  if (ArrayBuffer.isView(value)) return value.byteLength;
  if (typeof value !== 'object' || value === null) return 8;
  return sum(Object.values(value).map(bytesOf));
}

/**
 * Remembers preparations of one lineup until `room` bytes are taken. None makes way for another:
 * in pass after pass over a model, each would be dropped just before its next use.
 */
export class Preparations {
  private readonly kept = new Map<string, unknown>();

  constructor(private room: number) {}

  async of(order: MergeOrder, context: Context): Promise<unknown> {
    const key = preparationKey(order);
    if (this.kept.has(key)) return this.kept.get(key);
    const prepared = await prepareOrder(order, context);
    const bytes = bytesOf(prepared);
    if (bytes <= this.room) {
      this.room -= bytes;
      this.kept.set(key, prepared);
    }
    return prepared;
  }
}
