// Measures a layer's experts, and solves for their Nash weights.
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { addInto, sum } from '../../compute/numbers';
import { split, whole, type Span } from '../../compute/spans';
import { Gram } from '../../methods/merge/geometric/gram';
import { bargain, sharesOf, type Bargain } from '../../methods/merge/geometric/nash';
import type { Deal } from '../../methods/merge/geometric/nashCharts';
import type { ProgressMeter } from '../../protocol/progress';
import type { LayerBase } from './baseExpert';
import { elementsOf, partsOf, type Part, type SparseLayer } from './find';
import { measureExperts } from './tasks';

/** Elements of each expert in one task. */
const SLICE = 1 << 19;

export interface BargainedLayer {
  layer: SparseLayer;
  baseExpert: LayerBase['kind'];
  /** One for each of its matrices. */
  deals: (Deal & Bargain)[];
}

export function slicesOf({ shape }: Part): Span[] {
  return [...split(whole(elementCount(shape)), SLICE)];
}

/** What one pass over a layer adds to a progress meter. */
export function workOf({ experts, matrices }: SparseLayer): number {
  return experts * sum(matrices.map(elementsOf));
}

/** Whether a base or weights can be handed on: an encoder's cannot be to its decoder. */
export function continues(earlier: SparseLayer, layer: SparseLayer): boolean {
  const outline = (of: SparseLayer): string =>
    JSON.stringify([
      of.name.replace(/\d+/g, ''),
      of.experts,
      partsOf(of).map(({ name, shape }) => [name, shape]),
    ]);
  return outline(earlier) === outline(layer);
}

/** With `reused`, the weights are that layer's. */
export async function bargainOver(
  layer: SparseLayer,
  base: LayerBase,
  reused: BargainedLayer | undefined,
  meter: ProgressMeter,
  context: Context,
): Promise<BargainedLayer> {
  const slices = layer.matrices.flatMap(({ parts }, matrix) =>
    parts.flatMap((part) => slicesOf(part).map((slice) => ({ matrix, part, slice }))),
  );
  const measured = await mapConcurrently(context, slices, async ({ part, slice }, inner) => {
    const order = { experts: part.experts, base: base.pieces.get(part.name), slice };
    const products = await runOn(inner, measureExperts, order);
    meter.advance(slice.count * layer.experts);
    return products;
  });
  const totals = layer.matrices.map((): number[] => []);
  measured.forEach((products, at) => addInto(totals[slices[at].matrix], products));

  const deals = layer.matrices.map((matrix, at) => {
    const gram = new Gram(layer.experts, totals[at]);
    const found: Bargain = reused?.deals[at] ?? bargain(gram);
    const shares = sharesOf(found);
    return { ...found, gram, shares, step: shares, elements: elementsOf(matrix) };
  });
  return { layer, baseExpert: base.kind, deals };
}
