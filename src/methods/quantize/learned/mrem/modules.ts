// What MREM trains at once, and the values that it compares.
import { blockBetween, cutIntoBlocks, segmentsOf } from '../../../../graph/cutting';
import type { Value } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { productsOf } from '../../../model/layers';
import type { Assignment } from '../course';
import { stretchesOf, type Stretch } from '../reconstruction';
import type { MremParameters } from './index';

export interface Module extends Stretch {
  /** The output of each of its Transformer layers, and the logits if it has the head. */
  taps: Value[];
}

/** After each Transformer layer. */
export function hiddenStatesOf({ graph, path }: Assignment): Value[] {
  if (!segmentsOf(graph).some(({ attends }) => attends))
    throw new InputError(
      path,
      'MREM is for Transformers, and it has no attention.',
      'Use the method genie.',
    );
  return cutIntoBlocks(graph).map(({ output }) => output);
}

export function modulesOf(assignment: Assignment, { modules, unit }: MremParameters): Module[] {
  const { graph, layers, model } = assignment;
  const states = hiddenStatesOf(assignment);
  if (unit === 'layer') {
    const blocks = layers
      .flatMap(productsOf)
      .map(({ input, output }) => blockBetween(graph, input, output));
    return stretchesOf(assignment, blocks).map((stretch) => ({
      ...stretch,
      taps: [stretch.output],
    }));
  }
  // Weights that all layers share can be trained only with all of them.
  const count = layers.some(({ uses }) => uses.length > 1) ? 1 : Math.min(modules, states.length);
  const inputs = [cutIntoBlocks(graph)[0].input, ...states];
  // The logits of a whole vocabulary, for every token, would not fit in memory.
  const end = model.task === 'language_model' ? [] : [graph.outputs[0].name];
  return Array.from({ length: count }).flatMap((_, at) => {
    const [first, last] = [at, at + 1].map((place) => Math.round((place * states.length) / count));
    const taps = [...new Set([...states.slice(first, last), ...(at === count - 1 ? end : [])])];
    const block = blockBetween(graph, inputs[first], taps[taps.length - 1]);
    if (!layers.some(({ name }) => block.piece.weights.has(name))) return [];
    const label = last - first > 1 ? `Layers ${first + 1} to ${last}` : `Layer ${last}`;
    return { ...stretchesOf(assignment, [block])[0], label, taps };
  });
}
