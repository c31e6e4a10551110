// Runs the part of a method that has to see a whole tensor.
import { withReader } from '../../checkpoint/reader';
import { runOn, type Context } from '../../compute/context';
import { CHUNK, floatsAt } from '../../compute/memory';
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

export async function prepareOrder(order: MergeOrder, context: Context): Promise<unknown> {
  const method = findMergeMethod(order.method);
  if (!method.solve) return method.prepare && runOn(context, prepareTensor, order);
  const tensor = {
    ...order.tensor,
    experts: order.experts.length,
    readChange: (expert: number) => readChange(order, expert),
  };
  return method.solve(tensor, order.parameters, context);
}
