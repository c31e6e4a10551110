// A heatmap of labelled cells. It is a real table, so it can be read and walked by keyboard.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { HeatmapCell, HeatmapChart } from '../../src/protocol/charts';
import { Tail } from '../shared/layout';
import { ColourLegend } from './ColourLegend';
import type { ColourScale } from './paintTile';
import { formatValue } from './Plot';
import {
  categoryColour,
  colourAt,
  css,
  inkOn,
  rgbOf,
  useTheme,
  type Rgb,
  type Theme,
} from './theme';

const ARROWS: Record<string, [number, number] | undefined> = {
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
  ArrowUp: [-1, 0],
  ArrowDown: [1, 0],
};
/** From this many rows on they are drawn thinner, to keep a deep model on one screen. */
const MANY_ROWS = 14;
/** With more columns than this, cells show only their colour, and their value on hover. */
const MOST_WRITTEN_COLUMNS = 20;
const MOST_CROWDED_LABELS = 36;
const SCALE_ENDS = [0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75];

interface Props {
  chart: HeatmapChart;
  /** A tensor whose cell is marked. */
  selected?: string;
  onSelect?(tensors: string[]): void;
}

function colourOf(
  { value, category }: HeatmapCell,
  { stops, low, high }: ColourScale,
  theme: Theme,
): Rgb | undefined {
  if (value === null) return undefined;
  return category === undefined
    ? colourAt(stops, (value - low) / (high - low))
    : rgbOf(categoryColour(theme, category));
}

/** By default a scale from 0 ends at the next round share above the values, so that small ones differ. */
function scaleOf(
  { cells, extras = [], domain, diverging }: HeatmapChart,
  full: boolean,
  theme: Theme,
): ColourScale {
  const largest = Math.max(...[...cells.flat(), ...extras].flatMap((cell) => cell?.value ?? []));
  const fitted =
    full || diverging || domain[0] !== 0 ? undefined : SCALE_ENDS.find((end) => end >= largest);
  return {
    stops: diverging ? theme.diverging.toReversed() : theme.sequential,
    low: domain[0],
    high: fitted ?? domain[1],
  };
}

function moveFocus(event: KeyboardEvent): void {
  const step = ARROWS[event.key];
  const cell = (event.target as HTMLElement).closest('td');
  if (!step || !cell) return;
  event.preventDefault();
  const { rows } = event.currentTarget as HTMLTableElement;
  let [row, column] = [(cell.parentElement as HTMLTableRowElement).rowIndex, cell.cellIndex];
  let next: HTMLTableCellElement | undefined;
  do next = rows[(row += step[0])]?.cells[(column += step[1])];
  while (next && !next.querySelector('button'));
  next?.querySelector('button')?.focus();
}

/** Lets a long module name wrap at its dots and nowhere else. */
function breakable(name: string): VNode[] {
  return name.split(/(?<=[._])/).map((part, index) => (
    <span key={index}>
      {part}
      <wbr />
    </span>
  ));
}

export function CellMap({ chart, selected, onSelect }: Props): VNode {
  const theme = useTheme();
  const [full, setFull] = useState(false);
  const { rows, columns, cells, extras = [], categories, format } = chart;
  const scale = scaleOf(chart, full, theme);
  const entry = cells.flat().find(Boolean);
  const isCrowded = columns.length > MOST_WRITTEN_COLUMNS;
  const heading = (names: string[], index: number): string =>
    !isCrowded || index % Math.ceil(names.length / MOST_CROWDED_LABELS) === 0 ? names[index] : '';
  const span = chart.domain[1] - chart.domain[0];

  function textOf({ value }: HeatmapCell): string {
    const isCosine = format === 'number' && chart.domain[0] === -1 && span === 2;
    if (isCosine && value !== null) return value.toFixed(2).replace('-0.00', '0.00');
    // Whole percents would hide the differences on a narrow scale.
    return formatValue(value, format, span < 0.5 ? 1 : 0);
  }

  function draw(cell: HeatmapCell, place: string, tabbable: boolean): VNode {
    const colour = colourOf(cell, scale, theme);
    const winner = cell.category === undefined ? '' : `${categories?.[cell.category]}, `;
    const description = `${place}: ${winner}${formatValue(cell.value, format)}`;
    const look = {
      class: cell.marked ? 'cell marked' : 'cell',
      title: description,
      style: colour && { background: css(colour), color: inkOn(colour) },
    };
    const { tensors } = cell;
    const text = textOf(cell);
    if (!onSelect || !tensors) return <span {...look}>{text}</span>;
    const pressed = selected !== undefined && tensors.includes(selected);
    return (
      <button
        {...look}
        aria-label={description}
        aria-pressed={pressed}
        tabIndex={tabbable ? 0 : -1}
        onClick={() => onSelect(tensors)}
      >
        {text}
      </button>
    );
  }

  return (
    <div class={rows.length >= MANY_ROWS ? 'cell-map dense' : 'cell-map'}>
      {rows.length > 0 && (
        <div class="scroller">
          <table
            class={isCrowded ? 'crowded' : undefined}
            style={{ '--crowded-height': `${Math.min(16, Math.max(4, 520 / rows.length))}px` }}
            aria-label={chart.title}
            onKeyDown={moveFocus}
          >
            <thead>
              <tr>
                <th class="corner">
                  {chart.rowAxis === chart.columnAxis
                    ? chart.rowAxis
                    : `${chart.rowAxis} / ${chart.columnAxis}`}
                </th>
                {columns.map((column, index) => (
                  <th key={column} scope="col" style={{ width: `${100 / columns.length}%` }}>
                    {isCrowded ? <div>{heading(columns, index)}</div> : breakable(column)}
                  </th>
                ))}
              </tr>
            </thead>
            <tbody>
              {rows.map((row, index) => (
                <tr key={row}>
                  <th scope="row">{heading(rows, index)}</th>
                  {cells[index].map((cell, column) => (
                    <td key={column}>
                      {cell && draw(cell, `${row}, ${columns[column]}`, cell === entry)}
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
      {extras.length > 0 && (
        <div class="extras">
          {extras.map((extra) => (
            <div key={extra.label}>
              {draw(extra, extra.label, true)}
              <Tail text={extra.label} />
            </div>
          ))}
        </div>
      )}
      <div class="legend">
        {categories?.map((name, index) => (
          <span key={name} class="muted">
            <span class="swatch" style={{ background: categoryColour(theme, index) }} /> {name}
          </span>
        )) ?? (
          <>
            {(full || scale.high !== chart.domain[1]) && (
              <button class="link" onClick={() => setFull(!full)}>
                {full ? 'Fit colours to the values' : 'Use the full scale'}
              </button>
            )}
            <ColourLegend
              stops={scale.stops}
              low={formatValue(scale.low, format, 0)}
              high={formatValue(scale.high, format, 0)}
            />
          </>
        )}
      </div>
    </div>
  );
}
