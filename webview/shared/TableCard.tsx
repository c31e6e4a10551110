// A table of layers or tensors that can be filtered, sorted and selected from.
import type { ComponentChildren, VNode } from 'preact';
import { useMemo, useRef, useState } from 'preact/hooks';
import { formatInteger } from '../../src/protocol/format';
import { Icon, TextField } from './controls';
import { Card, Tail } from './layout';
import { selectionOf, stretched, toggled, type Selection } from './selection';
import './table.css';
import { useSize } from './useSize';
import { VirtualList } from './VirtualList';

export interface TableColumn<Row> {
  label: string;
  hint?: string;
  width: number;
  /** Aligned to the left, and first sorted upwards. */
  text?: boolean;
  /** Left out where room is short, the highest first. */
  dispensable?: number;
  rank(row: Row): number | string | null | undefined;
  cell(row: Row): ComponentChildren;
}

/** `by` is a column's label. Without it, the rows stay in the order given. */
export interface Order {
  by?: string;
  descending: boolean;
}

interface Props<Row> {
  id: string;
  caption?: ComponentChildren;
  nameLabel: string;
  rows: Row[];
  /** What a row is called, where that is not its name. */
  titleOf?(row: Row): string;
  columns: TableColumn<Row>[];
  order: Order;
  onOrder(order: Order): void;
  multiple?: boolean;
  selection: Selection;
  onSelect(selection: Selection): void;
  /** Goes under the table. */
  children?: ComponentChildren;
}

const NAME_WIDTH = 230;
const GAP = 4;
const MOST_STRETCH = 1.5;

export function largest<Row>(
  rows: Row[],
  valueOf: (row: Row) => number | null | undefined,
): number {
  return rows.reduce((most, row) => Math.max(most, valueOf(row) ?? 0), 0);
}

function sorted<Row>(rows: Row[], column: TableColumn<Row> | undefined, down: boolean): Row[] {
  if (!column) return down ? rows.toReversed() : rows;
  return rows.toSorted((first, second) => {
    const [a, b] = [column.rank(first) ?? null, column.rank(second) ?? null];
    // Rows without the measure go last in either direction.
    if (a === null || b === null) return Number(a === null) - Number(b === null);
    return (a < b ? -1 : Number(a > b)) * (down ? -1 : 1);
  });
}

function widthOf<Row>(columns: TableColumn<Row>[]): number {
  return columns.reduce((total, { width }) => total + width + GAP, 0);
}

function fitting<Row>(columns: TableColumn<Row>[], room: number): TableColumn<Row>[] {
  const needed = NAME_WIDTH + widthOf(columns);
  const last = largest(columns, ({ dispensable }) => dispensable);
  if (needed <= room || last === 0) return columns;
  return fitting(
    columns.filter(({ dispensable }) => dispensable !== last),
    room,
  );
}

export function TableCard<Row extends { name: string }>(props: Props<Row>): VNode {
  const { rows: all, order, onOrder, multiple, selection, onSelect } = props;
  const titleOf = (row: Row): string => props.titleOf?.(row) ?? row.name;
  const [filter, setFilter] = useState('');
  const table = useRef<HTMLDivElement>(null);
  const room = useSize(table).width;
  const columns = fitting(props.columns, room || Infinity);
  const rows = useMemo(() => {
    const sought = filter.trim().toLowerCase();
    return sorted(
      all.filter((row) => `${row.name}\n${titleOf(row)}`.toLowerCase().includes(sought)),
      props.columns.find(({ label }) => label === order.by),
      order.descending,
    );
  }, [all, order, filter]);
  const names = useMemo(() => rows.map(({ name }) => name), [rows]);
  const cursor = selection.cursor === undefined ? -1 : names.indexOf(selection.cursor);

  const selectAll = (): void =>
    onSelect({ names: new Set(names), cursor: names[Math.max(0, cursor)], anchor: names[0] });
  const goTo = (name: string, event: KeyboardEvent | MouseEvent): void => {
    if (multiple && event.shiftKey) onSelect(stretched(selection, name, names));
    else if (!multiple || !(event.ctrlKey || event.metaKey)) onSelect(selectionOf(name));
    else if (event.type === 'click') onSelect(toggled(selection, name));
    else onSelect({ ...selection, cursor: name });
  };
  const onKey = (key: string, event: KeyboardEvent): boolean => {
    if (!multiple) return false;
    if (key === 'a' && (event.ctrlKey || event.metaKey)) selectAll();
    else if (key === ' ' && cursor >= 0) onSelect(toggled(selection, names[cursor]));
    else if (key === 'Escape' && cursor >= 0) onSelect(selectionOf(names[cursor]));
    else return false;
    // Or the workbench would also select all of the page's text.
    event.stopPropagation();
    return true;
  };

  const header = (by: string | undefined, label: string, text = false, hint?: string): VNode => (
    <button
      key={label}
      class={text ? 'text' : undefined}
      title={hint}
      aria-label={`Sort by ${label}`}
      aria-pressed={order.by === by}
      onClick={() => onOrder({ by, descending: order.by === by ? !order.descending : !text })}
    >
      {label}
      {order.by === by && <Icon name={order.descending ? 'arrow-small-down' : 'arrow-small-up'} />}
    </button>
  );
  const drawRow = (index: number, id: string): VNode => {
    const row = rows[index];
    return (
      <div
        key={row.name}
        id={id}
        class={index === cursor ? 'row cursor' : 'row'}
        role="option"
        aria-selected={selection.names.has(row.name)}
        onClick={(event) => goTo(row.name, event)}
      >
        <Tail text={titleOf(row)} title={row.name} />
        {columns.map(({ label, text, cell }) => (
          <div key={label} class={text ? 'text' : undefined}>
            {cell(row)}
          </div>
        ))}
      </div>
    );
  };

  // In a wide table the columns share the room, which keeps the figures near the names.
  const stretch = Math.max(1, (room - 1.5 * NAME_WIDTH) / widthOf(columns));
  const widths = columns.map(
    ({ width }) =>
      `minmax(${Math.round(width * 0.62)}px, ${Math.floor(width * Math.min(MOST_STRETCH, stretch))}px)`,
  );
  return (
    <Card
      title="Layers"
      caption={props.caption}
      actions={
        <>
          {multiple && rows.length > 1 && (
            <button class="link" onClick={selectAll}>
              Select all {formatInteger(rows.length)}
            </button>
          )}
          <TextField
            label="Filter layers"
            placeholder="Filter"
            icon="filter"
            value={filter}
            onInput={setFilter}
          />
        </>
      }
    >
      <div class="data-table" ref={table} style={{ '--columns': widths.join(' ') }}>
        <div class="header muted">
          {header(undefined, props.nameLabel, true)}
          {columns.map(({ label, text, hint }) => header(label, label, text, hint))}
        </div>
        {rows.length === 0 && filter !== '' && <p class="muted">Nothing matches the filter.</p>}
        <VirtualList
          id={props.id}
          role="listbox"
          label="Layers"
          count={rows.length}
          cursor={cursor}
          multiple={multiple}
          onCursor={(index, event) => goTo(names[index], event)}
          onKey={onKey}
          row={drawRow}
        />
      </div>
      {props.children}
    </Card>
  );
}
