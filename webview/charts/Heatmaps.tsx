// Heatmaps of one tensor side by side, with zoom, pan and hover linked.
import type { VNode } from 'preact';
import { useMemo, useRef, useState } from 'preact/hooks';
import type { Call } from '../../src/protocol/channel';
import { formatInteger, formatNumber, formatPercent } from '../../src/protocol/format';
import type { MatrixSize, Region, Tile, TileRequest } from '../../src/protocol/model';
import { IconButton } from '../shared/controls';
import { Failure } from '../shared/layout';
import { useLoad } from '../shared/useQuery';
import { useSize } from '../shared/useSize';
import { ColourLegend } from './ColourLegend';
import { HeatmapPane, type Gestures } from './HeatmapPane';
import { robustLimit, type ColourScale } from './paintTile';
import { css, NON_FINITE, useTheme } from './theme';
import { CENTRE, panned, regionOf, WHOLE_MATRIX, zoomed, type Anchor } from './viewport';

const VECTOR_HEIGHT = 64;

export interface PaneSpec {
  title: string;
  /** Panes with the same name here share one colour scale. "share" runs from 0 to 100%. */
  scale: string;
}

interface Props {
  matrix: MatrixSize;
  panes: PaneSpec[];
  height: number;
  /** Changes when `load` would give other values. The zoom stays. */
  version?: string;
  load(request: TileRequest, call: Call<Tile>): Promise<Tile>;
}

/** The cell under the pointer, and the elements it stands for. */
function cellAt(
  { x, y }: Anchor,
  region: Region,
  tile: Tile,
): { index: number; place: string } | undefined {
  const along = (
    element: number,
    start: number,
    length: number,
    cells: number,
    noun: string,
  ): [number, string] => {
    const cell = Math.floor(((Math.floor(element) - start) * cells) / length);
    const [first, end] = [cell, cell + 1].map((edge) => start + Math.ceil((edge * length) / cells));
    return [
      cell < cells ? cell : -1,
      end - first > 1 ? `${noun}s ${first}–${end - 1}` : `${noun} ${first}`,
    ];
  };
  const [row, rows] = along(
    region.row + y * region.rows,
    tile.region.row,
    tile.region.rows,
    tile.size.rows,
    'Row',
  );
  const [column, columns] = along(
    region.column + x * region.columns,
    tile.region.column,
    tile.region.columns,
    tile.size.columns,
    'column',
  );
  return row < 0 || column < 0
    ? undefined
    : { index: row * tile.size.columns + column, place: `${rows}, ${columns}` };
}

function hintFor(tile: Tile | undefined): string {
  const pooled =
    tile && tile.size.rows * tile.size.columns < tile.region.rows * tile.region.columns;
  const what = tile?.sampled
    ? 'Rows are sampled at this zoom. '
    : pooled
      ? 'Pixels show the extreme of their values. '
      : '';
  return `${what}Ctrl+scroll to zoom, drag to pan.`;
}

function Ticks({
  first,
  count,
  name,
  vertical,
}: {
  first: number;
  count: number;
  name: string;
  vertical?: boolean;
}): VNode {
  return (
    <div class={vertical ? 'ticks vertical muted' : 'ticks muted'}>
      <span>{formatInteger(first)}</span>
      {count > 1 && <span class="name">{name}</span>}
      {count > 1 && <span>{formatInteger(first + count - 1)}</span>}
    </div>
  );
}

export function Heatmaps({ matrix, panes, height, version, load }: Props): VNode {
  const theme = useTheme();
  const frame = useRef<HTMLDivElement>(null);
  const pane = useSize(frame);
  const [view, setView] = useState(WHOLE_MATRIX);
  const [hover, setHover] = useState<Anchor>();
  const region = regionOf(view, matrix, pane);
  const request = { region, size: { rows: pane.height, columns: pane.width } };
  const visible = pane.width > 0 && matrix.rows * matrix.columns > 0;
  const { value: tile, error } = useLoad<Tile>(
    visible ? JSON.stringify([request, version]) : undefined,
    (call) => load(request, call),
    true,
  );

  const scales = useMemo(() => {
    const scaleOf = (name: string): ColourScale => {
      if (name === 'share') return { stops: theme.sequential, low: 0, high: 1 };
      const limit = robustLimit(
        tile?.layers.filter((_, layer) => panes[layer].scale === name) ?? [],
      );
      return { stops: theme.diverging, low: -limit, high: limit };
    };
    const byName = new Map(
      [...new Set(panes.map(({ scale }) => scale))].map((name) => [name, scaleOf(name)]),
    );
    return panes.flatMap(({ scale }) => byName.get(scale) ?? []);
  }, [tile, theme, JSON.stringify(panes)]);
  const broken = useMemo(() => tile?.layers.some((cells) => !cells.every(Number.isFinite)), [tile]);

  const gestures: Gestures = {
    onZoom: (factor, anchor) => setView((before) => zoomed(before, factor, anchor, matrix, pane)),
    onPan: (by) => setView((before) => panned(before, by, matrix, pane)),
    onHover: setHover,
  };
  const formats = panes.map(({ scale }) =>
    scale === 'share' ? (share: number) => formatPercent(share, 0) : formatNumber,
  );
  const hovered = hover && tile && cellAt(hover, region, tile);
  const whole = region.rows === matrix.rows && region.columns === matrix.columns;

  return (
    <div class="heatmaps" style={{ '--height': `${matrix.rows === 1 ? VECTOR_HEIGHT : height}px` }}>
      <div class="panes">
        <Ticks first={region.row} count={region.rows} name="Row" vertical />
        {panes.map(({ title }, layer) => (
          <figure key={layer}>
            <figcaption>
              <span>{title}</span>
              <output>{hovered && formats[layer](tile.layers[layer][hovered.index])}</output>
            </figcaption>
            <HeatmapPane
              label={title}
              frame={layer === 0 ? frame : undefined}
              {...{ pane, region, tile, layer, hover }}
              scale={scales[layer]}
              format={formats[layer]}
              {...gestures}
            />
            <Ticks first={region.column} count={region.columns} name="Column" />
          </figure>
        ))}
      </div>
      {error !== undefined && <Failure error={error} />}
      <footer>
        <span class="muted hint">{hovered ? hovered.place : hintFor(tile)}</span>
        {broken && (
          <span class="muted">
            <span class="swatch" style={{ background: css(NON_FINITE) }} /> NaN or infinite
          </span>
        )}
        {tile &&
          scales.map(
            (scale, layer) =>
              scales.indexOf(scale) === layer && (
                <ColourLegend
                  key={layer}
                  stops={scale.stops}
                  low={formats[layer](scale.low)}
                  high={formats[layer](scale.high)}
                />
              ),
          )}
        <span class="zoom">
          <IconButton
            icon="zoom-in"
            label="Zoom in"
            disabled={view.density === 1}
            onClick={() => gestures.onZoom(2, CENTRE)}
          />
          <IconButton
            icon="zoom-out"
            label="Zoom out"
            disabled={whole}
            onClick={() => gestures.onZoom(0.5, CENTRE)}
          />
          <IconButton
            icon="screen-full"
            label="Show the whole tensor"
            disabled={whole}
            onClick={() => setView(WHOLE_MATRIX)}
          />
        </span>
      </footer>
    </div>
  );
}
