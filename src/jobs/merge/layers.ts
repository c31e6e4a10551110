// The repeated layers of a model, as gradients and slices count them.
import type { Tensor } from '../../checkpoint/types';

export interface LayerPlace {
  /** The name up to the layer's number, with its dot. */
  stack: string;
  index: number;
  /** The rest of the name. */
  inside: string;
}

const NUMBERED = /^((?:.*?\.)??)(\d+)\.(.+)$/;

/** The tensors that lie in a layer. A numbered list of bare modules, as in a small head, is no stack. */
export function layerPlaces(tensors: Tensor[]): Map<Tensor, LayerPlace> {
  const numbered = tensors.flatMap((tensor): [Tensor, LayerPlace][] => {
    const [, stack, index, inside] = NUMBERED.exec(tensor.modulePath) ?? [];
    return inside === undefined ? [] : [[tensor, { stack, index: Number(index), inside }]];
  });
  const stacks = new Set(
    numbered.filter(([, { inside }]) => inside.includes('.')).map(([, { stack }]) => stack),
  );
  return new Map(
    stacks.size > 0 ? numbered.filter(([, { stack }]) => stacks.has(stack)) : numbered,
  );
}

/** From 0 at the first layer to 1 at the last; 1 for an only layer. */
export function depthOf(index: number, layers: number): number {
  return layers > 1 ? index / (layers - 1) : 1;
}

/** Of each tensor in a layer, within its own stack. */
export function depthsOf(tensors: Tensor[]): Map<Tensor, number> {
  const places = layerPlaces(tensors);
  const heights = new Map<string, number>();
  for (const { stack, index } of places.values())
    heights.set(stack, Math.max(heights.get(stack) ?? 0, index + 1));
  return new Map(
    [...places].map(([tensor, { stack, index }]) => [
      tensor,
      depthOf(index, heights.get(stack) ?? 1),
    ]),
  );
}
