// A network's first and last layer, which suffer most from few bits and so may get more.
import type { Graph, Value } from '../../../graph/types';
import { descendantsOf } from '../../../graph/wiring';
import { productsOf } from './layers';
import type { Layer, Model } from './types';

export interface ActivationBits {
  bits: number;
  /** For the model's input, the first layer's output and the last layer's input. */
  edgeBits?: number;
}

/** A model on text starts with a lookup, so it has only a last one. */
export function edgeLayers(all: Layer[]): { first?: Layer; last?: Layer } {
  const running = all.filter(({ uses }) => uses.length > 0);
  const layers = running.length > 0 ? running : all;
  const products = layers.filter(({ kind }) => kind !== 'embedding');
  return { first: layers[0] === products[0] ? layers[0] : undefined, last: products.at(-1) };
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

/** For a method that leaves the task's head in float. */
export function lastLayerOf({ layers }: Model): Layer[] {
  const { last } = edgeLayers(layers);
  return last?.kind === 'linear' ? [last] : [];
}
