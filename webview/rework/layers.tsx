// The figures and the table of layers, before a run and after it.
import { formatCount, formatPercent } from '../../src/protocol/format';
import type { Bulk, ReworkedLayer } from '../../src/protocol/rework';
import { Meter, type Fact } from '../shared/layout';
import type { TableColumn } from '../shared/TableCard';

const UNKNOWN = 'The method decides this as it runs';

const countOf = (shape: number[]): number => shape.reduce((count, size) => count * size, 1);

export function change(
  label: string,
  format: (value: number) => string,
  before: number,
  after?: number | null,
  hint?: string,
): Fact {
  const [from, to] = [format(before), typeof after === 'number' ? format(after) : '?'];
  return { label, hint: to === '?' ? UNKNOWN : hint, value: from === to ? to : `${from} → ${to}` };
}

export function bulkFacts(before: Bulk, after: Bulk | null): (Fact | false)[] {
  return [
    change('Weights in layers', formatCount, before.weights, after?.weights),
    before.multiplyAdds !== null &&
      change(
        'Multiply-adds',
        formatCount,
        before.multiplyAdds,
        after?.multiplyAdds,
        'In the layers, for one example',
      ),
  ];
}

/** Null if any layer's is unknown. */
export function sparsityOf(layers: ReworkedLayer[]): number | null {
  let [zeros, weights] = [0, 0];
  for (const { shape, sparsity } of layers) {
    if (!shape || sparsity === null) return null;
    zeros += sparsity * countOf(shape);
    weights += countOf(shape);
  }
  return zeros / weights;
}

function leftOf({ shape, sourceShape }: ReworkedLayer): number | null {
  return shape && countOf(shape) / countOf(sourceShape);
}

/** `ruleOf` says what the user has set for a layer. */
export function reworkColumns(
  layers: ReworkedLayer[],
  ruleOf?: (layer: ReworkedLayer) => string | undefined,
): TableColumn<ReworkedLayer>[] {
  const isNarrowed = layers.some((layer) => leftOf(layer) !== 1);
  const shapeColumn = (
    label: string,
    of: (layer: ReworkedLayer) => number[] | null,
    dispensable?: number,
  ): TableColumn<ReworkedLayer> => ({
    label,
    width: 124,
    text: true,
    dispensable,
    rank: (layer) => countOf(of(layer) ?? []),
    cell: (layer) => of(layer)?.join('×') ?? <span title={UNKNOWN}>?</span>,
  });
  const shareColumn = (
    label: string,
    hint: string,
    of: (layer: ReworkedLayer) => number | null,
  ): TableColumn<ReworkedLayer> => ({
    label,
    hint,
    width: 96,
    rank: of,
    cell: (layer) =>
      of(layer) === null ? (
        <span title={UNKNOWN}>?</span>
      ) : (
        <Meter text={formatPercent(of(layer))} share={of(layer) ?? 0} />
      ),
  });
  return [
    shapeColumn(isNarrowed ? 'Before' : 'Shape', ({ sourceShape }) => sourceShape, 2),
    isNarrowed && shapeColumn('After', ({ shape }) => shape, 1),
    ruleOf && { label: 'Rule', width: 64, text: true, rank: ruleOf, cell: ruleOf },
    isNarrowed && shareColumn('Left', 'The share of its weights that is left', leftOf),
    layers.some(({ sparsity }) => sparsity === null || sparsity >= 0.001) &&
      shareColumn('Zeros', 'The share of its weights that are zero', ({ sparsity }) => sparsity),
  ].filter((column) => typeof column === 'object');
}
