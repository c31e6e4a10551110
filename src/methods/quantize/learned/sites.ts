// The activations that a method rounds, and how their grids get into the draft.
import { scattered } from '../../../compute/numbers';
import type { Graph, Node, Value } from '../../../graph/types';
import { productsOf } from '../../model/layers';
import type { Layer } from '../../model/types';
import type { Draft } from '../model/draft';
import type { ActivationGrid } from '../model/types';

/** By activation: the nodes that read it rounded. */
export type Sites = Map<Value, Set<Node>>;

export type SiteGrids = Map<Value, ActivationGrid>;

export function addSite(sites: Sites, value: Value, reader: Node): void {
  sites.set(value, (sites.get(value) ?? new Set<Node>()).add(reader));
}

export function inputSites(layers: Layer[]): Sites {
  const sites: Sites = new Map();
  for (const { input, node } of layers.flatMap(productsOf)) addSite(sites, input, node);
  return sites;
}

/** Those that this piece of the graph reads, with the readers that it has. */
export function sitesIn(sites: Sites, { nodes }: Graph): Sites {
  const inside: Sites = new Map();
  for (const node of nodes)
    for (const input of node.inputs) if (sites.get(input)?.has(node)) addSite(inside, input, node);
  return inside;
}

export function putSiteGrids(draft: Draft, sites: Sites, grids: SiteGrids): void {
  const products = new Set(draft.layers.flatMap(productsOf).map(({ node }) => node));
  for (const [value, grid] of grids) {
    const readers = new Set<Value>();
    for (const node of sites.get(value) ?? []) {
      if (products.has(node) && node.inputs[0] === value) draft.inputs.set(node.outputs[0], grid);
      else readers.add(node.outputs[0]);
    }
    if (readers.size > 0) draft.shared.set(value, { grid, readers });
    else draft.shared.delete(value);
  }
}

/** Codes from 0 up for values that are never negative, and otherwise around 0. */
export function codesFor(bits: number, isSigned: boolean): Omit<ActivationGrid, 'scale'> {
  return isSigned
    ? { low: -(2 ** (bits - 1)), high: 2 ** (bits - 1) - 1 }
    : { low: 0, high: 2 ** bits - 1 };
}

/** The grids of these sites alone. */
export function gridsAt(sites: Sites, grids: SiteGrids): SiteGrids {
  return new Map([...grids].filter(([value]) => sites.has(value)));
}

/** At most so many of a tensor's values, from places that follow none of its periods. */
export function thinnedValues(values: Float32Array, most = 1 << 16): Float32Array {
  if (values.length <= most) return values;
  return new Float32Array(most).map(
    (_, at) => values[Math.floor(((at + scattered(at)) * values.length) / most)],
  );
}
