// A network's first and last layer, which suffer most from few bits and so may get more.
import type { Graph, Value } from '../../../graph/types';
import { descendantsOf } from '../../../graph/wiring';
import { edgeLayers, productsOf } from '../../model/layers';
import type { Model } from '../../model/types';

export interface ActivationBits {
  bits: number;
  /** For the model's input, the first layer's output and the last layer's input. */
  edgeBits?: number;
}

/** The width of each activation. */
export function activationWidths(
  { layers }: Model,
  { nodes }: Graph,
  { bits, edgeBits = bits }: ActivationBits,
): (value: Value) => number {
  const { first, last } = edgeLayers(layers);
  const later = layers.flatMap((layer) => (layer === first ? [] : layer.uses));
  const inner = descendantsOf(
    nodes,
    later.map(({ output }) => output),
  );
  for (const { input } of last ? productsOf(last) : []) inner.delete(input);
  return (value) => (inner.has(value) ? bits : Math.max(bits, edgeBits));
}
