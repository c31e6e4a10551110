import { formatNumber } from '../../src/protocol/format';
import type { Region, Tile } from '../../src/protocol/model';
import type { Size } from '../shared/useSize';
import { colourAt, inkOn, NON_FINITE, type Rgb } from './theme';
import { LEGIBLE_CELL } from './viewport';

const SHADES = 255;
const CELLS_SAMPLED = 20_000;
const SATURATED_SHARE = 0.005;

export interface ColourScale {
  stops: Rgb[];
  low: number;
  high: number;
}

/** The magnitude that nearly all cells stay under, so that one outlier does not wash out the rest. */
export function robustLimit(layers: Float32Array[]): number {
  const magnitudes = layers.flatMap((cells) => {
    const stride = Math.ceil(cells.length / CELLS_SAMPLED);
    return [
      ...cells.filter(
        (value, index) => index % stride === 0 && value !== 0 && Number.isFinite(value),
      ),
    ].map(Math.abs);
  });
  return (
    Float32Array.from(magnitudes).sort()[Math.floor(magnitudes.length * (1 - SATURATED_SHARE))] ?? 1
  );
}

function colourer({ stops, low, high }: ColourScale): (value: number) => Rgb {
  const shades = Array.from({ length: SHADES }, (_, shade) =>
    colourAt(stops, shade / (SHADES - 1)),
  );
  return (value) => {
    if (!Number.isFinite(value)) return NON_FINITE;
    return shades[
      Math.round(Math.max(0, Math.min(1, (value - low) / (high - low))) * (SHADES - 1))
    ];
  };
}

/** One pixel per cell. */
export function tileImage(
  { size, layers }: Tile,
  layer: number,
  scale: ColourScale,
): OffscreenCanvas {
  const colourOf = colourer(scale);
  const image = new ImageData(size.columns, size.rows);
  image.data.fill(255);
  layers[layer].forEach((value, cell) => {
    const [red, green, blue] = colourOf(value);
    image.data[cell * 4] = red;
    image.data[cell * 4 + 1] = green;
    image.data[cell * 4 + 2] = blue;
  });
  const canvas = new OffscreenCanvas(size.columns, size.rows);
  canvas.getContext('2d')?.putImageData(image, 0, 0);
  return canvas;
}

export interface Painting {
  tile: Tile;
  layer: number;
  image: OffscreenCanvas;
  scale: ColourScale;
  format?(value: number): string;
}

/** Draws a tile where it lies in the region on show, which during a zoom is not yet its own. */
export function paintTile(
  canvas: HTMLCanvasElement,
  pane: Size,
  region: Region,
  painting: Painting,
): void {
  const { tile, layer, image, scale, format = formatNumber } = painting;
  canvas.width = pane.width * devicePixelRatio;
  canvas.height = pane.height * devicePixelRatio;
  const context = canvas.getContext('2d');
  if (!context) return;
  context.scale(devicePixelRatio, devicePixelRatio);
  context.imageSmoothingEnabled = false;
  const [width, height] = [pane.width / region.columns, pane.height / region.rows];
  const [left, top] = [
    (tile.region.column - region.column) * width,
    (tile.region.row - region.row) * height,
  ];
  context.drawImage(image, left, top, tile.region.columns * width, tile.region.rows * height);

  const singleValues =
    tile.size.rows === tile.region.rows && tile.size.columns === tile.region.columns;
  const fits = width >= LEGIBLE_CELL.width * 0.8 && height >= LEGIBLE_CELL.height * 0.6;
  if (!singleValues || !fits || tile.layers[layer].length > 4 * region.rows * region.columns)
    return;
  const colourOf = colourer(scale);
  Object.assign(context, {
    font: `11px ${getComputedStyle(canvas).fontFamily}`,
    textAlign: 'center',
    textBaseline: 'middle',
  });
  tile.layers[layer].forEach((value, cell) => {
    context.fillStyle = inkOn(colourOf(value));
    context.fillText(
      format(value),
      left + ((cell % tile.size.columns) + 0.5) * width,
      top + (Math.floor(cell / tile.size.columns) + 0.5) * height,
    );
  });
}
