// One canvas of a set of linked heatmaps: it paints, and reports what the user does to it.
import type { RefObject, VNode } from 'preact';
import { useEffect, useMemo, useRef } from 'preact/hooks';
import type { Region, Tile } from '../../src/protocol/model';
import type { Size } from '../shared/useSize';
import { paintTile, tileImage, type ColourScale } from './paintTile';
import { CENTRE, type Anchor } from './viewport';

const KEY_STEP = 0.25;
const PANS: Record<string, Anchor | undefined> = {
  ArrowLeft: { x: -KEY_STEP, y: 0 },
  ArrowRight: { x: KEY_STEP, y: 0 },
  ArrowUp: { x: 0, y: -KEY_STEP },
  ArrowDown: { x: 0, y: KEY_STEP },
};
const ZOOMS: Record<string, number | undefined> = { '+': 2, '=': 2, '-': 0.5, '0': 0 };

export interface Gestures {
  onZoom(factor: number, anchor: Anchor): void;
  onPan(by: Anchor): void;
  onHover(anchor: Anchor | undefined): void;
}

interface Props extends Gestures {
  label: string;
  frame?: RefObject<HTMLDivElement | null>;
  pane: Size;
  region: Region;
  tile?: Tile;
  layer: number;
  scale: ColourScale;
  format?(value: number): string;
  hover?: Anchor;
}

export function HeatmapPane({
  label,
  frame,
  pane,
  region,
  tile,
  layer,
  scale,
  format,
  hover,
  onZoom,
  onPan,
  onHover,
}: Props): VNode {
  const canvas = useRef<HTMLCanvasElement>(null);
  const image = useMemo(() => tile && tileImage(tile, layer, scale), [tile, scale]);
  useEffect(() => {
    if (canvas.current && tile && image && pane.width > 0)
      paintTile(canvas.current, pane, region, { tile, layer, image, scale, format });
  }, [image, pane, JSON.stringify(region)]);

  const anchorOf = ({ offsetX, offsetY }: MouseEvent): Anchor => ({
    x: offsetX / pane.width,
    y: offsetY / pane.height,
  });
  const onPointerMove = (event: PointerEvent): void => {
    const dragging = event.buttons === 1;
    if (dragging) onPan({ x: -event.movementX / pane.width, y: -event.movementY / pane.height });
    onHover(dragging ? undefined : anchorOf(event));
  };
  // The plain wheel is left to scroll the page. A pinch arrives as a wheel with Ctrl.
  const onWheel = (event: WheelEvent): void => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    onZoom(2 ** Math.max(-1, Math.min(1, -event.deltaY / 120)), anchorOf(event));
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    const [by, factor] = [PANS[event.key], ZOOMS[event.key]];
    if (event.ctrlKey || event.metaKey || (!by && factor === undefined)) return;
    event.preventDefault();
    if (by) onPan(by);
    if (factor !== undefined) onZoom(factor, CENTRE);
    onHover(CENTRE);
  };

  return (
    <div class="frame" ref={frame}>
      <canvas
        ref={canvas}
        role="img"
        aria-label={`Heatmap: ${label}. Plus and minus zoom, arrows pan.`}
        tabIndex={0}
        onPointerDown={(event) => event.currentTarget.setPointerCapture(event.pointerId)}
        onPointerMove={onPointerMove}
        onPointerLeave={() => onHover(undefined)}
        onDblClick={(event) => onZoom(event.shiftKey ? 0.25 : 4, anchorOf(event))}
        onWheel={onWheel}
        onKeyDown={onKeyDown}
      />
      {hover && (
        <div class="crosshair" style={{ '--x': `${hover.x * 100}%`, '--y': `${hover.y * 100}%` }} />
      )}
    </div>
  );
}
