// The rows of a tree whose branches are fetched as they are opened.
import { useEffect, useMemo, useState } from 'preact/hooks';
import type { TreeNode } from '../../src/protocol/model';
import { host } from '../host';

/** The tree starts opened as far as it fits in about this many rows. */
const COMFORTABLE_ROWS = 40;
const TOP = '';

export interface TreeRow {
  node: TreeNode;
  depth: number;
  open: boolean;
}

/** The children of each open branch, by its id. */
type Branches = Map<string, TreeNode[]>;

export interface Tree {
  rows: TreeRow[];
  error?: unknown;
  toggle(row: TreeRow): void;
}

function flatten(branches: Branches, id = TOP, depth = 0): TreeRow[] {
  return (branches.get(id) ?? []).flatMap((node) => [
    { node, depth, open: branches.has(node.id) },
    ...flatten(branches, node.id, depth + 1),
  ]);
}

/** The branches above the `revealed` tensor are opened whenever it changes. */
export function useTree(path: string, revealed: string | undefined): Tree {
  const [branches, setBranches] = useState<Branches>(new Map());
  const [error, setError] = useState<unknown>();
  const fetchBranches = async (ids: string[]): Promise<Branches> =>
    new Map(
      await Promise.all(
        ids.map(
          async (id) =>
            [id, await host.request('treeChildren', { path, node: id || undefined })] as const,
        ),
      ),
    );
  const add = (more: Branches): void => setBranches((before) => new Map([...before, ...more]));

  async function openFirstLevels(): Promise<void> {
    for (
      let ids = [TOP], shown = 0;
      ids.length > 0 && shown + 2 * ids.length <= COMFORTABLE_ROWS;
    ) {
      const level = await fetchBranches(ids);
      const nodes = [...level.values()].flat();
      if (shown > 1 && shown + nodes.length > COMFORTABLE_ROWS) return;
      add(level);
      shown += nodes.length;
      ids = nodes.filter(({ tensor }) => !tensor).map(({ id }) => id);
    }
  }

  async function reveal(tensor: string): Promise<void> {
    const above = (await host.request('treePath', { path, tensor })).slice(0, -1);
    add(await fetchBranches(above.map(({ id }) => id).filter((id) => !branches.has(id))));
  }

  useEffect(() => void openFirstLevels().catch(setError), [path]);
  useEffect(() => void (revealed !== undefined && reveal(revealed).catch(setError)), [revealed]);

  const toggle = ({ node, open }: TreeRow): void => {
    if (open) setBranches((before) => new Map([...before].filter(([id]) => id !== node.id)));
    else fetchBranches([node.id]).then(add, setError);
  };
  return { rows: useMemo(() => flatten(branches), [branches]), error, toggle };
}
