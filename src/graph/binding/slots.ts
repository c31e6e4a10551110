// The places where an exported graph takes a stored value, and what the exporter left of their names.
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import type { Graph, Node, Value } from '../types';

export interface Slot {
  value: Value;
  /** What the export holds there. */
  stored: Tensor;
  /** The parameter it most likely is. */
  path: string;
  /** The exporter computed it, by transposing or folding, and so gave it a number for a name. */
  computed: boolean;
  /** The operator that reads it. */
  reader?: string;
  /** Where the exporter found two tensors equal and kept one: the Identity node for the other. */
  copy?: Node;
  /** The Cast from float32 that the copy was made after. */
  cast?: Node;
}

const NUMBERED = /^(onnx::\w+|val)_\d+$|^\/|^\d+$/;

export function isComputed(name: string): boolean {
  return NUMBERED.test(name);
}

/** PyTorch names a node's result after its module: /encoder/layer.0/query/MatMul_output_0. */
function pathByReader(reader: Node | undefined): string | undefined {
  const scope = reader?.outputs[0].split('/') ?? [];
  return scope.length > 2 ? [...scope.slice(1, -1), 'weight'].join('.') : undefined;
}

export function slotsOf(graph: Graph, exported: Checkpoint): Slot[] {
  const readers = new Map<Value, Node>();
  for (const node of graph.nodes.toReversed()) {
    if (node.op !== 'Identity') for (const input of node.inputs) readers.set(input, node);
  }
  const slots: Slot[] = [];
  const holders = new Map<Value, Pick<Slot, 'stored' | 'cast'>>();
  for (const stored of exported.tensors) {
    const { name, modulePath } = stored;
    const isScalarParameter = graph.constants.get(name)?.type === 'float32' && !isComputed(name);
    if (!graph.weights.has(name) && !isScalarParameter) continue;
    const cast = stored.dtype === 'F32' ? undefined : readers.get(name);
    const read = cast?.outputs[0] ?? name;
    holders.set(read, { stored, cast });
    const [computed, reader] = [isComputed(name), readers.get(read)];
    const path = (computed && stored.shape.length > 1 && pathByReader(reader)) || modulePath;
    slots.push({ value: name, stored, path, computed, reader: reader?.op });
  }
  for (const copy of graph.nodes) {
    const holder = copy.op === 'Identity' && holders.get(copy.inputs[0]);
    const [value] = copy.outputs;
    // An Identity named after a module is a step of the model, not a second parameter.
    if (!holder || value.startsWith('/')) continue;
    const [computed, reader] = [isComputed(value), readers.get(value)];
    slots.push({
      ...holder,
      value,
      path: (computed && pathByReader(reader)) || value,
      computed,
      reader: reader?.op,
      copy,
    });
  }
  return slots;
}
