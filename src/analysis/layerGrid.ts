// Arranges a model's tensors as layers by module kinds, for the whole-model maps.
import type { HeatmapCell, HeatmapChart } from '../protocol/charts';
import { groupBy, placeOf, withoutCommonPrefix } from './modules';

const MOST_ROWS = 256;
const MOST_COLUMNS = 40;
const MOST_EXTRAS = 40;
const MOST_TENSORS_PER_CELL = 64;
const REST = '(others)';

interface Placed {
  name: string;
  modulePath: string;
  elements: number;
}

/** Keeps the first labels and files the rest under one more. */
function limiter(labels: Iterable<string>, most: number): (label: string) => string {
  const kept = new Set([...new Set(labels)].slice(0, most));
  return (label) => (kept.has(label) ? label : REST);
}

export class LayerGrid<Item extends Placed> {
  private readonly rows: string[];
  private readonly columns: string[];
  private readonly cells: (Item[] | undefined)[][];
  private readonly extras: Map<string, Item[]>;

  constructor(items: Item[]) {
    const placed = items.map((item) => ({ item, ...placeOf(item) }));
    const layered = placed.filter(({ layer }) => layer !== undefined);
    const outside = placed.filter(({ layer }) => layer === undefined);
    const rowOf = limiter(
      layered.map(({ layer = '' }) => layer),
      MOST_ROWS,
    );
    const columnOf = limiter(
      layered.map(({ kind }) => kind),
      MOST_COLUMNS,
    );
    const extraOf = limiter(
      outside.map(({ kind }) => kind),
      MOST_EXTRAS,
    );
    const largestFirst = (group: typeof placed): Item[] =>
      group.map(({ item }) => item).sort((a, b) => b.elements - a.elements);

    const rows = groupBy(layered, ({ layer = '' }) => rowOf(layer));
    this.rows = withoutCommonPrefix([...rows.keys()], 2);
    this.columns = [...new Set(layered.map(({ kind }) => columnOf(kind)))];
    this.cells = [...rows.values()].map((row) => {
      const kinds = groupBy(row, ({ kind }) => columnOf(kind));
      return this.columns.map((kind) =>
        kinds.has(kind) ? largestFirst(kinds.get(kind) ?? []) : undefined,
      );
    });
    const extras = [...groupBy(outside, ({ kind }) => extraOf(kind))];
    this.extras = new Map(extras.map(([label, group]) => [label, largestFirst(group)]));
  }

  /** Without a `domain`, the scale runs from 0 to the largest value. */
  chart(
    description: Pick<HeatmapChart, 'title' | 'caption' | 'categories'> & {
      domain?: [number, number];
    },
    measure: (items: Item[]) => HeatmapCell,
  ): HeatmapChart {
    let largest = 0;
    const cellOf = (items: Item[]): HeatmapCell => {
      const cell = measure(items);
      largest = Math.max(largest, cell.value ?? 0);
      return { ...cell, tensors: items.slice(0, MOST_TENSORS_PER_CELL).map(({ name }) => name) };
    };
    const cells = this.cells.map((row) => row.map((items) => (items ? cellOf(items) : null)));
    const extras = [...this.extras].map(([label, items]) => ({ label, ...cellOf(items) }));
    return {
      kind: 'heatmap',
      ...description,
      format: 'percent',
      rowAxis: 'Layer',
      columnAxis: 'Module',
      rows: this.rows,
      columns: this.columns,
      cells,
      extras,
      domain: description.domain ?? [0, largest || 1],
    };
  }
}
