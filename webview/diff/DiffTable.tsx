import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { TensorDiff } from '../../src/protocol/diff';
import { formatNumber, formatPercent } from '../../src/protocol/format';
import { Icon, TextField } from '../shared/controls';
import { Card, Meter, Tail } from '../shared/layout';
import { VirtualList } from '../shared/VirtualList';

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
  const [order, setOrder] = useState<{ key?: Measure; descending: boolean }>({
    key: 'relativeError',
    descending: true,
  });
  const [filter, setFilter] = useState('');
  const rows = useMemo(() => {
    const { key, descending } = order;
    const found = tensors.filter(({ name }) =>
      name.toLowerCase().includes(filter.trim().toLowerCase()),
    );
    if (!key) return descending ? found.reverse() : found;
    // Tensors without the measure go last in either direction.
    const rank = (tensor: TensorDiff): number =>
      tensor[key] === null ? Number.MAX_VALUE : descending ? -tensor[key] : tensor[key];
    return found.sort((a, b) => rank(a) - rank(b));
  }, [tensors, order, filter]);
  const largestError = useMemo(
    () => tensors.reduce((most, { relativeError }) => Math.max(most, relativeError ?? 0), 0),
    [tensors],
  );
  const cursor = rows.findIndex(({ name }) => name === selected);

  const header = (key: Measure | undefined, label: string, hint?: string): VNode => (
    <button
      key={label}
      title={hint}
      aria-label={`Sort by ${label}`}
      aria-pressed={order.key === key}
      onClick={() =>
        setOrder({ key, descending: order.key === key ? !order.descending : key !== undefined })
      }
    >
      {label}
      {order.key === key && (
        <Icon name={order.descending ? 'arrow-small-down' : 'arrow-small-up'} />
      )}
    </button>
  );
  const drawRow = (index: number, id: string): VNode => {
    const tensor = rows[index];
    return (
      <div
        key={tensor.name}
        id={id}
        class={index === cursor ? 'row cursor' : 'row'}
        role="option"
        aria-selected={index === cursor}
        onClick={() => onSelect(tensor.name)}
      >
        <Tail text={tensor.name} />
        {columns.map(({ key, format }) => (
          <Meter
            key={key}
            text={format(tensor[key])}
            share={key === 'relativeError' ? (tensor[key] ?? 0) / largestError : 0}
          />
        ))}
      </div>
    );
  };

  return (
    <Card
      title="Layers"
      actions={
        <TextField
          label="Filter layers"
          placeholder="Filter"
          icon="filter"
          value={filter}
          onInput={setFilter}
        />
      }
    >
      <div class="diff-table" style={{ '--columns': columns.length }}>
        <div class="header muted">
          {header(undefined, 'Tensor')}
          {columns.map(({ key, label, hint }) => header(key, label, hint))}
        </div>
        <VirtualList
          id="diff"
          role="listbox"
          label="Layers"
          count={rows.length}
          cursor={cursor}
          onCursor={(index) => onSelect(rows[index].name)}
          row={drawRow}
        />
      </div>
    </Card>
  );
}
