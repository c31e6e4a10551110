import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { TensorDiff } from '../../src/protocol/diff';
import { formatNumber, formatPercent } from '../../src/protocol/format';
import { Meter } from '../shared/layout';
import { selectionOf } from '../shared/selection';
import { largest, TableCard, type Order } from '../shared/TableCard';

export type Measure = 'relativeError' | 'cosine' | 'signFlips' | 'changeKept';

export interface Column {
  key: Measure;
  label: string;
  hint: string;
  format(value: number | null): string;
}

export function columnsFor(withBase: boolean): Column[] {
  const flipped = withBase ? 'changes from the base' : 'weights';
  const columns: Column[] = [
    {
      key: 'relativeError',
      label: 'Relative error',
      hint: "The norm of the difference over the reference's norm",
      format: formatNumber,
    },
    {
      key: 'cosine',
      label: 'Cosine',
      hint: 'Cosine similarity of the weights',
      format: (value) => value?.toFixed(4) ?? formatNumber(null),
    },
    {
      key: 'signFlips',
      label: 'Sign flips',
      hint: `Share of ${flipped} with opposite signs`,
      format: formatPercent,
    },
    {
      key: 'changeKept',
      label: 'Change kept',
      hint: "How much of the expert's change from the base the result contains",
      format: formatPercent,
    },
  ];
  return withBase ? columns : columns.slice(0, -1);
}

interface Props {
  tensors: TensorDiff[];
  columns: Column[];
  selected?: string;
  onSelect(tensor: string): void;
}

export function DiffTable({ tensors, columns, selected, onSelect }: Props): VNode {
  const [order, setOrder] = useState<Order>({ by: 'Relative error', descending: true });
  const largestError = useMemo(
    () => largest(tensors, ({ relativeError }) => relativeError),
    [tensors],
  );
  return (
    <TableCard<TensorDiff>
      id="diff"
      nameLabel="Tensor"
      rows={tensors}
      columns={columns.map(({ key, label, hint, format }) => ({
        label,
        hint,
        width: 96,
        rank: (tensor) => tensor[key],
        cell: (tensor) => (
          <Meter
            text={format(tensor[key])}
            share={key === 'relativeError' ? (tensor[key] ?? 0) / largestError : 0}
          />
        ),
      }))}
      order={order}
      onOrder={setOrder}
      selection={selectionOf(selected)}
      onSelect={({ cursor }) => cursor !== undefined && onSelect(cursor)}
    />
  );
}
