// The columns of a table of quantized layers, in a plan and in a report.
import { formatBytes, formatNumber, formatPercent, formatShape } from '../../src/protocol/format';
import type { LayerOutcome, QuantizeOutcome, Sensitivity } from '../../src/protocol/quantize';
import { Icon } from '../shared/controls';
import { Meter } from '../shared/layout';
import { largest, type TableColumn } from '../shared/TableCard';
import { describeSettings } from './rules';

export const DAMAGE = 'Damage';
export const ERROR_HINT = "The norm of the change to the weights over the weights' norm";

/** Names that an exporter made up say nothing, and neither does ".weight". */
export function layerTitle({ name, module }: LayerOutcome): string {
  return module || name;
}

export function layerColumns(
  { layers, method }: QuantizeOutcome,
  sensitivity?: Sensitivity,
): TableColumn<LayerOutcome>[] {
  const worstError = largest(layers, ({ error }) => error);
  const columns: TableColumn<LayerOutcome>[] = [
    {
      label: 'Kind',
      width: 84,
      text: true,
      dispensable: 4,
      rank: ({ kind }) => kind,
      cell: ({ kind }) => kind,
    },
    {
      label: 'Shape',
      width: 104,
      text: true,
      dispensable: 3,
      rank: ({ shape }) => shape.reduce((count, size) => count * size, 1),
      cell: ({ shape }) => <span title={formatShape(shape)}>{shape.join('×')}</span>,
    },
    {
      label: 'Settings',
      width: layers.some(({ settings }) => settings?.sparsity) ? 232 : 176,
      text: true,
      rank: ({ settings }) => describeSettings(settings, method),
      cell: ({ settings, adjusted }) => (
        <span title={adjusted ?? describeSettings(settings, method)}>
          {adjusted && (
            <span class="adjusted" role="img" aria-label={`Adjusted: ${adjusted}`}>
              <Icon name="warning" />
            </span>
          )}
          {describeSettings(settings, method)}
        </span>
      ),
    },
    {
      label: 'Size',
      hint: 'Codes, scales and zero points',
      width: 66,
      dispensable: 1,
      rank: ({ bytes }) => bytes,
      cell: ({ bytes }) => <Meter text={formatBytes(bytes)} share={0} />,
    },
    {
      label: 'Error',
      hint: ERROR_HINT,
      width: 84,
      rank: ({ error }) => error,
      cell: ({ error }) => <Meter text={formatPercent(error, 2)} share={error / worstError} />,
    },
  ];
  if (layers.some(({ spread }) => spread !== undefined))
    columns.push({
      label: 'Spread',
      hint: "The widest channel's range over the median channel's",
      width: 64,
      dispensable: 2,
      rank: ({ spread }) => spread,
      cell: ({ spread }) => (
        <Meter text={spread ? `${spread.toFixed(1)}×` : formatNumber(null)} share={0} />
      ),
    });
  if (!sensitivity) return columns;
  const damages = new Map(sensitivity.layers.map(({ name, damage }) => [name, damage]));
  const worstDamage = largest(sensitivity.layers, ({ damage }) => damage);
  return columns.concat({
    label: DAMAGE,
    hint: `The ${sensitivity.measure} of the answers with this layer alone at ${sensitivity.bits} bits`,
    width: 84,
    rank: ({ name }) => damages.get(name),
    cell: ({ name }) => (
      <Meter
        text={damages.get(name)?.toExponential(1) ?? formatNumber(null)}
        share={(damages.get(name) ?? 0) / worstDamage}
      />
    ),
  });
}
