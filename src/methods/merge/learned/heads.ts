// Where a model's body ends and its head begins.
import { blockBetween, type Block } from '../../../graph/cutting';
import type { Value } from '../../../graph/types';
import { CARRIERS, MEASURES, Wiring } from '../../../graph/wiring';
import { layersOf, type Layer } from './layers';
import type { Expert } from './lesson';

export interface Head {
  /** From the features, which are its input, to the model's output. */
  block: Block;
  /** The only reader of the features. */
  layer: Layer;
}

/** It starts at the first linear layer that is the expert's own, or else at the last of all. */
export function headOf(
  expert: Pick<Expert, 'graph' | 'tensors' | 'task'>,
  isMerged: (name: Value) => boolean,
): Head | undefined {
  const { graph, task } = expert;
  const layers = layersOf(expert).filter(({ isConvolution }) => !isConvolution);
  const layer = layers.find(({ name }) => !isMerged(name)) ?? layers.at(-1);
  if (!layer || task === 'features') return undefined;

  const wiring = new Wiring(graph);
  const hasOneReader = (value: Value): boolean =>
    wiring.readersOf(value).filter(({ op }) => !MEASURES.includes(op)).length === 1;
  let features = layer.input;
  // Back over any reshaping, since the head may need the shape from before it.
  for (let node; (node = wiring.producerOf(features)); features = node.inputs[0])
    if (!CARRIERS.includes(node.op) || !hasOneReader(node.inputs[0])) break;
  const block = blockBetween(graph, features, graph.outputs[0].name);
  return hasOneReader(layer.input) && block.sides.length === 0 ? { block, layer } : undefined;
}
