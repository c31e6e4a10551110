// The activations of a Transformer that are rounded: both inputs of every product.
import type { Batch } from '../../../data/types';
import { descendantsOf } from '../../../graph/wiring';
import type { Draft } from '../model/draft';
import { gridOver } from '../model/observer';
import type { Assignment } from './course';
import { observe, passOver, widthsOf } from './observing';
import { addSite, codesFor, inputSites, type SiteGrids, type Sites } from './sites';

/** Softmax gives nothing below 0, and Gelu nothing below -0.17. */
const ONE_SIDED_FROM = -0.2;

export function productSites({ graph, layers, activations }: Assignment): Sites {
  if (!activations) return new Map();
  const sites = inputSites(layers);
  const hidden = descendantsOf(
    graph.nodes,
    layers.flatMap(({ uses }) => uses.map(({ output }) => output)),
  );
  for (const node of graph.nodes)
    if (node.op === 'MatMul' && node.inputs.every((input) => hidden.has(input)))
      for (const input of node.inputs) addSite(sites, input, node);
  return sites;
}

/** Over each value's range on these batches: around 0, unless the value is one-sided. */
export async function rangeGrids(
  assignment: Assignment,
  draft: Draft,
  sites: Sites,
  batches: Batch[],
): Promise<SiteGrids> {
  const observers = await observe(assignment, passOver(draft, 'float', batches, [...sites.keys()]));
  const widthOf = widthsOf(assignment);
  return new Map(
    [...observers].map(([value, { range }]) => {
      if (range[0] >= ONE_SIDED_FROM) return [value, gridOver(range, widthOf(value))];
      const codes = codesFor(widthOf(value), true);
      return [value, { ...codes, scale: Math.fround(Math.max(-range[0], range[1]) / codes.high) }];
    }),
  );
}
