// The layer tree. A node's id says which tensors are under it, so nothing is kept between requests.
import type { Tensor } from '../checkpoint/types';
import { sum } from '../compute/numbers';
import type { TensorInfo, TensorSearch, TreeNode } from '../protocol/model';
import { groupBy } from './modules';

/** More children than this are shown in ranges. */
const MOST_CHILDREN = 250;
const RANGE_FACTOR = 100;
const MOST_MATCHES = 1000;

/** The names' shared start, and which of the children there belong to the node. */
type Address = [prefix: string, from?: number, to?: number];

interface Branch {
  label: string;
  tensors: Tensor[];
  /** Absent on a leaf. */
  address?: Address;
}

export function infoOf({ name, dtype, shape, bytes, quantized }: Tensor): TensorInfo {
  return { name, dtype, shape, bytes, ...(quantized && { quantized }) };
}

function nodeOf({ label, tensors, address }: Branch): TreeNode {
  const size = { bytes: sum(tensors.map(({ bytes }) => bytes)), tensorCount: tensors.length };
  if (address) return { id: JSON.stringify(address), label, ...size };
  return { id: `=${tensors[0].name}`, label, ...size, tensor: infoOf(tensors[0]) };
}

/** Extends a prefix over the modules that have just one child, so they take one row. */
function longestPrefix(tensors: Tensor[], prefix: string): string {
  const { modulePath: first } = tensors[0];
  for (;;) {
    const longer = first.slice(0, first.indexOf('.', prefix.length) + 1);
    if (!longer || !tensors.every(({ modulePath }) => modulePath.startsWith(longer))) return prefix;
    prefix = longer;
  }
}

function modulesUnder(all: Tensor[], prefix: string): Branch[] {
  const under = all.filter(({ modulePath }) => modulePath.startsWith(prefix));
  const groups = groupBy(
    under,
    (tensor) =>
      tensor.modulePath.slice(0, tensor.modulePath.indexOf('.', prefix.length) + 1) || tensor,
  );
  return [...groups].map(([key, tensors]): Branch => {
    if (typeof key !== 'string' || tensors.length === 1)
      return { label: tensors[0].modulePath.slice(prefix.length), tensors };
    const shared = longestPrefix(tensors, key);
    return { label: shared.slice(prefix.length, -1), tensors, address: [shared] };
  });
}

function branchesAt(tensors: Tensor[], [prefix, from = 0, to]: Address): Branch[] {
  const branches = modulesUnder(tensors, prefix).slice(from, to);
  if (branches.length <= MOST_CHILDREN) return branches;
  let size = RANGE_FACTOR;
  while (branches.length / size > MOST_CHILDREN) size *= RANGE_FACTOR;
  return Array.from({ length: Math.ceil(branches.length / size) }, (_, index): Branch => {
    const members = branches.slice(index * size, (index + 1) * size);
    const start = from + index * size;
    return {
      label: `${members[0].label} … ${members[members.length - 1].label}`,
      tensors: members.flatMap((member) => member.tensors),
      address: [prefix, start, start + members.length],
    };
  });
}

/** The children of a node, or the top of the tree. */
export function treeChildren(tensors: Tensor[], id?: string): TreeNode[] {
  return branchesAt(tensors, id ? (JSON.parse(id) as Address) : ['']).map(nodeOf);
}

export function treePath(tensors: Tensor[], name: string): TreeNode[] {
  const path: TreeNode[] = [];
  for (let address: Address | undefined = ['']; address;) {
    const branch: Branch | undefined = branchesAt(tensors, address).find((child) =>
      child.tensors.some((tensor) => tensor.name === name || tensor.quantized?.name === name),
    );
    if (branch) path.push(nodeOf(branch));
    address = branch?.address;
  }
  return path;
}

/** Tensors whose name or dtype contains every word of the query. */
export function searchTensors(tensors: Tensor[], query: string): TensorSearch {
  const words = query.toLowerCase().split(/\s+/);
  const found = tensors.filter(({ name, modulePath, dtype, quantized }) => {
    const text = `${name} ${modulePath} ${dtype} ${quantized?.name ?? ''}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  const matches = found
    .slice(0, MOST_MATCHES)
    .map((tensor) => nodeOf({ label: tensor.modulePath, tensors: [tensor] }));
  return { matches, total: found.length };
}
