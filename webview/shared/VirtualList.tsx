import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { useSize } from './useSize';

const ROW_HEIGHT = 24;
const SPARE_ROWS = 8;

interface Props {
  id: string;
  role: 'tree' | 'listbox';
  label: string;
  count: number;
  /** The row that the keyboard acts on, which is kept in view. */
  cursor: number;
  multiple?: boolean;
  onCursor(index: number, event: KeyboardEvent): void;
  onKey?(key: string, event: KeyboardEvent): boolean;
  /** Rows take the given id, so that a screen reader can follow the cursor. */
  row(index: number, id: string): VNode;
}

/** Draws only the rows in view, so that its cost does not grow with the list. */
export function VirtualList({
  id,
  role,
  label,
  count,
  cursor,
  multiple,
  onCursor,
  onKey,
  row,
}: Props): VNode {
  const viewport = useRef<HTMLDivElement>(null);
  const { height } = useSize(viewport);
  const [scrolled, setScrolled] = useState(0);

  useLayoutEffect(() => {
    const element = viewport.current;
    if (!element || cursor < 0 || height === 0) return;
    const top = cursor * ROW_HEIGHT;
    element.scrollTop = Math.min(top, Math.max(element.scrollTop, top + ROW_HEIGHT - height));
  }, [cursor, height]);

  const onKeyDown = (event: KeyboardEvent): void => {
    const page = Math.floor(height / ROW_HEIGHT);
    const steps: Record<string, number> = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: page,
      PageUp: -page,
      End: count,
      Home: -count,
    };
    if (event.key in steps && count > 0)
      onCursor(Math.max(0, Math.min(count - 1, cursor + steps[event.key])), event);
    else if (!onKey?.(event.key, event)) return;
    event.preventDefault();
  };

  const first = Math.max(0, Math.min(count, Math.floor(scrolled / ROW_HEIGHT)) - SPARE_ROWS);
  const last = Math.min(count, Math.ceil((scrolled + height) / ROW_HEIGHT) + SPARE_ROWS);
  return (
    <div
      class="virtual-list"
      ref={viewport}
      role={role}
      aria-label={label}
      aria-multiselectable={multiple}
      aria-activedescendant={cursor >= 0 ? `${id}-${cursor}` : undefined}
      tabIndex={0}
      onKeyDown={onKeyDown}
      onScroll={(event) => setScrolled(event.currentTarget.scrollTop)}
    >
      <div
        style={{
          height: `${count * ROW_HEIGHT}px`,
          paddingTop: `${first * ROW_HEIGHT}px`,
          '--row-height': `${ROW_HEIGHT}px`,
        }}
      >
        {Array.from({ length: last - first }, (_, offset) =>
          row(first + offset, `${id}-${first + offset}`),
        )}
      </div>
    </div>
  );
}
