import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { formatBytes, formatInteger, formatShape, plural } from '../../src/protocol/format';
import type { TensorInfo } from '../../src/protocol/model';
import { formatGrid } from '../../src/protocol/quantizedText';
import { Icon, TextField } from '../shared/controls';
import { Failure, Tail } from '../shared/layout';
import { useQuery } from '../shared/useQuery';
import { VirtualList } from '../shared/VirtualList';
import { useTree, type TreeRow } from './useTree';

const INDENT = 10;

interface Props {
  path: string;
  /** Undefined for the overview. */
  selected?: string;
  onSelect(tensor: string | undefined): void;
}

/** Codes show the weights they stand for: their own shape and type are those of a container. */
function shortForm({ shape, dtype, quantized }: TensorInfo): string {
  const sizes = formatShape(quantized?.shape ?? shape).replaceAll(' ', '');
  return `${sizes} ${quantized ? `${quantized.bits}-bit` : dtype}`;
}

export function LayerTree({ path, selected, onSelect }: Props): VNode {
  const [query, setQuery] = useState('');
  const [cursorId, setCursorId] = useState<string>();
  const tree = useTree(path, selected);
  const { value: found } = useQuery(
    'searchTensors',
    query.trim() ? { path, query } : undefined,
    true,
  );
  const rows = found
    ? found.matches.map((node): TreeRow => ({ node, depth: 0, open: false }))
    : tree.rows;
  const cursor = rows.findIndex(({ node }) => node.id === cursorId);
  const selectedId = rows.find(
    ({ node }) =>
      node.tensor &&
      selected !== undefined &&
      [node.tensor.name, node.tensor.quantized?.name].includes(selected),
  )?.node.id;
  useEffect(() => void (selectedId !== undefined && setCursorId(selectedId)), [selectedId]);

  function moveTo(index: number): void {
    const { id, tensor } = rows[index].node;
    setCursorId(id);
    if (tensor) onSelect(tensor.name);
  }

  function onKey(key: string): boolean {
    const row = cursor < 0 ? undefined : rows[cursor];
    if (!row || !['Enter', ' ', 'ArrowLeft', 'ArrowRight'].includes(key)) return false;
    if (key === 'ArrowLeft' && !row.open) {
      if (row.depth > 0)
        moveTo(rows.findLastIndex(({ depth }, index) => index < cursor && depth < row.depth));
    } else if (row.node.tensor) moveTo(cursor);
    else if (key === 'ArrowRight' && row.open) moveTo(cursor + 1);
    else tree.toggle(row);
    return true;
  }

  function drawRow(index: number, id: string): VNode {
    const { node, depth, open } = rows[index];
    const { tensor } = node;
    const size = formatBytes(node.bytes);
    return (
      <div
        key={node.id}
        id={id}
        class={index === cursor ? 'row cursor' : 'row'}
        role="treeitem"
        aria-level={depth + 1}
        aria-expanded={tensor ? undefined : open}
        aria-selected={node.id === selectedId}
        style={{ paddingLeft: `${8 + depth * INDENT}px` }}
        onClick={() => {
          moveTo(index);
          if (!tensor) tree.toggle(rows[index]);
        }}
      >
        <Icon name={tensor ? 'blank' : open ? 'chevron-down' : 'chevron-right'} />
        <Tail
          text={node.label}
          title={
            tensor
              ? `${tensor.name}, ${size}${tensor.quantized ? `, quantized to ${formatGrid(tensor.quantized)}` : ''}`
              : `${node.label}, ${plural(node.tensorCount, 'tensor')}`
          }
        />
        <span class="muted">{tensor ? shortForm(tensor) : size}</span>
      </div>
    );
  }

  return (
    <aside class="layer-tree">
      <TextField
        label="Search tensors"
        placeholder="Search tensors"
        icon="search"
        value={query}
        onInput={setQuery}
      />
      <button class="row" aria-current={selected === undefined} onClick={() => onSelect(undefined)}>
        <Icon name="dashboard" /> Overview
      </button>
      {found && (
        <p class="muted" role="status">
          {plural(found.total, 'match', 'matches')}
          {found.total > rows.length && `; the first ${formatInteger(rows.length)} are shown`}
        </p>
      )}
      {tree.error !== undefined && <Failure error={tree.error} />}
      <VirtualList
        id="layers"
        role="tree"
        label="Layers"
        count={rows.length}
        cursor={cursor}
        onCursor={moveTo}
        onKey={onKey}
        row={drawRow}
      />
    </aside>
  );
}
