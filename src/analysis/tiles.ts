// A region of a tensor, pooled down to the cells that a heatmap can show.
import { withReader } from '../checkpoint/reader';
import { mapConcurrently, runOn, type Context } from '../compute/context';
import { elementCount } from '../compute/dtypes';
import { kernels, type Pointer } from '../compute/kernels';
import { allocateVector, allocateZeroed, CHUNK, floatsAt } from '../compute/memory';
import { clamp } from '../compute/numbers';
import { SLICE, split, whole, type Span } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import type { MatrixSize, Region, Tile, TileRequest } from '../protocol/model';
import { readValues, type Values } from './values';

const LARGEST_TILE_SIDE = 1024;
/** Past this many elements in view, rows are skipped so that zooming out stays quick. */
const MOST_ELEMENTS = 1 << 27;

/** Leading axes of size 1 are passed over, so that [1, 197, 768] is 197 rows. */
export function matrixOf(shape: number[]): MatrixSize {
  const first = shape.findIndex((size) => size !== 1);
  if (first < 0 || first === shape.length - 1) return { rows: 1, columns: elementCount(shape) };
  return { rows: shape[first], columns: elementCount(shape.slice(first + 1)) };
}

/** Some rows of a tile's cells: the share of one task. */
export interface Band {
  matrix: MatrixSize;
  region: Region;
  size: MatrixSize;
  cellRows: Span;
  /** At most this many of the tensor's rows are read for one row of cells. */
  rowsPerCell: number;
}

/** The extreme keeps a lone outlier visible; the mean suits shares. */
export type Pooling = 'extreme' | 'mean';

/** The first of `length` elements that falls in a cell, out of `cells`. */
function cellStart(cell: number, cells: number, length: number): number {
  return Math.ceil((cell * length) / cells);
}

/** `load` returns one vector per layer for a run of the tensor's elements. */
export function poolBand(
  band: Band,
  poolings: Pooling[],
  load: (run: Span) => Pointer[],
): Float32Array[] {
  const { matrix, region, size, cellRows } = band;
  const cellCount = cellRows.count * size.columns;
  const grids = poolings.map(() => allocateZeroed(cellCount * 4));
  for (let cellRow = 0; cellRow < cellRows.count; cellRow++) {
    const [top, bottom] = [0, 1].map((edge) =>
      cellStart(cellRows.start + cellRow + edge, size.rows, region.rows),
    );
    const rows = { start: region.row + top, count: Math.min(bottom - top, band.rowsPerCell) };
    const cells = grids.map((grid) => grid + cellRow * size.columns * 4);
    // Short rows are read several at a time, columns out of view included.
    for (const group of split(rows, Math.max(1, Math.floor(CHUNK / matrix.columns)))) {
      for (const columns of split(whole(region.columns), CHUNK)) {
        const start = group.start * matrix.columns + region.column + columns.start;
        const vectors = load({ start, count: (group.count - 1) * matrix.columns + columns.count });
        vectors.forEach((vector, layer) => {
          for (let row = 0; row < group.count; row++) {
            const values = vector + row * matrix.columns * 4;
            kernels.poolRow(
              cells[layer],
              size.columns,
              values,
              columns.count,
              columns.start,
              region.columns,
              poolings[layer] === 'mean',
            );
          }
        });
      }
    }
    cells.forEach(
      (row, layer) =>
        poolings[layer] === 'mean' &&
        sumsToMeans(floatsAt(row, size.columns), rows.count, region.columns),
    );
  }
  return grids.map((grid) => floatsAt(grid, cellCount).slice());
}

function sumsToMeans(cells: Float32Array, rows: number, columns: number): void {
  cells.forEach((total, cell) => {
    const width =
      cellStart(cell + 1, cells.length, columns) - cellStart(cell, cells.length, columns);
    cells[cell] = total / (rows * width);
  });
}

function fitRegion(region: Region, matrix: MatrixSize): Region {
  const row = clamp(Math.floor(region.row), 0, matrix.rows);
  const column = clamp(Math.floor(region.column), 0, matrix.columns);
  const rows = clamp(Math.ceil(region.rows), 0, matrix.rows - row);
  return {
    row,
    column,
    rows,
    columns: clamp(Math.ceil(region.columns), 0, matrix.columns - column),
  };
}

export async function assembleTile(
  shape: number[],
  request: TileRequest,
  context: Context,
  pool: (band: Band, context: Context) => Promise<Float32Array[]>,
): Promise<Tile> {
  const matrix = matrixOf(shape);
  const region = fitRegion(request.region, matrix);
  const cellsAlong = (side: keyof MatrixSize): number =>
    Math.min(region[side], clamp(Math.floor(request.size[side]), 1, LARGEST_TILE_SIDE));
  const size = { rows: cellsAlong('rows'), columns: cellsAlong('columns') };
  if (size.rows * size.columns === 0) return { region, size, layers: [], sampled: false };

  const everyRow = Math.ceil(region.rows / size.rows);
  const rowsPerCell = clamp(Math.floor(MOST_ELEMENTS / (size.rows * region.columns)), 1, everyRow);
  const bandHeight = Math.ceil(SLICE / (rowsPerCell * region.columns));
  const bands = await mapConcurrently(
    context,
    split(whole(size.rows), bandHeight),
    (cellRows, inner) => pool({ matrix, region, size, cellRows, rowsPerCell }, inner),
  );
  const layers = bands[0].map((_, layer) => {
    const cells = new Float32Array(size.rows * size.columns);
    bands.forEach((band, index) => cells.set(band[layer], index * bandHeight * size.columns));
    return cells;
  });
  return { region, size, layers, sampled: rowsPerCell < everyRow };
}

const poolValues = defineTask(
  'poolValues',
  ({ band, layers }: { band: Band; layers: Values[] }): Float32Array[] =>
    withReader((reader) => {
      const vectors = layers.map(() => allocateVector());
      const load = (run: Span): Pointer[] =>
        layers.map((values, layer) => readValues(reader, values, run, vectors[layer]));
      return poolBand(
        band,
        layers.map(() => 'extreme'),
        load,
      );
    }),
);

export function valueTile(
  shape: number[],
  layers: Values[],
  request: TileRequest,
  context: Context,
): Promise<Tile> {
  return assembleTile(shape, request, context, (band, inner) =>
    runOn(inner, poolValues, { band, layers }),
  );
}
