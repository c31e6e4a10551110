// Which part of a matrix a heatmap shows, as it is zoomed and panned.
import type { MatrixSize, Region } from '../../src/protocol/model';
import type { Size } from '../shared/useSize';

/** A cell this large has room for its value. */
export const LEGIBLE_CELL: Size = { width: 64, height: 26 };

/** The centre is in elements. `density` is elements per legible cell: 1 is as close as it gets. */
export interface Viewport {
  row: number;
  column: number;
  density: number;
}

/** A place in the pane, from 0 to 1 along each side. */
export interface Anchor {
  x: number;
  y: number;
}

export const CENTRE: Anchor = { x: 0.5, y: 0.5 };
export const WHOLE_MATRIX: Viewport = { row: 0, column: 0, density: Infinity };

function clamp(value: number, low: number, high: number): number {
  return Math.min(high, Math.max(low, value));
}

function legibleCells({ width, height }: Size): MatrixSize {
  return {
    rows: Math.max(1, Math.floor(height / LEGIBLE_CELL.height)),
    columns: Math.max(1, Math.floor(width / LEGIBLE_CELL.width)),
  };
}

/** The density at which the whole matrix is in view. */
function widestDensity(matrix: MatrixSize, pane: Size): number {
  const cells = legibleCells(pane);
  return Math.max(1, matrix.rows / cells.rows, matrix.columns / cells.columns);
}

export function regionOf(view: Viewport, matrix: MatrixSize, pane: Size): Region {
  const cells = legibleCells(pane);
  const rows = Math.min(matrix.rows, Math.round(cells.rows * view.density));
  const columns = Math.min(matrix.columns, Math.round(cells.columns * view.density));
  return {
    rows,
    columns,
    row: clamp(Math.round(view.row - rows / 2), 0, matrix.rows - rows),
    column: clamp(Math.round(view.column - columns / 2), 0, matrix.columns - columns),
  };
}

/** Zooms in by `factor`, keeping the element under the anchor where it is. */
export function zoomed(
  view: Viewport,
  factor: number,
  anchor: Anchor,
  matrix: MatrixSize,
  pane: Size,
): Viewport {
  const widest = widestDensity(matrix, pane);
  const density = clamp(Math.min(view.density, widest) / factor, 1, widest);
  const before = regionOf(view, matrix, pane);
  const after = regionOf({ ...view, density }, matrix, pane);
  return {
    density,
    row: before.row + anchor.y * before.rows + (0.5 - anchor.y) * after.rows,
    column: before.column + anchor.x * before.columns + (0.5 - anchor.x) * after.columns,
  };
}

/** Moves the view by fractions of the pane. */
export function panned(view: Viewport, by: Anchor, matrix: MatrixSize, pane: Size): Viewport {
  const { rows, columns } = regionOf(view, matrix, pane);
  const within = (centre: number, span: number, total: number): number =>
    clamp(centre, span / 2, total - span / 2);
  return {
    density: view.density,
    row: within(within(view.row, rows, matrix.rows) + by.y * rows, rows, matrix.rows),
    column: within(
      within(view.column, columns, matrix.columns) + by.x * columns,
      columns,
      matrix.columns,
    ),
  };
}
