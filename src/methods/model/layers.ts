// Finds the layers of a model: by their use in a graph, or else by their names and shapes.
import type { Checkpoint, Tensor, TensorSource } from '../../checkpoint/types';
import { canEncode } from '../../compute/codec';
import { floatOf, intOf, intsOf } from '../../graph/attributes';
import type { Graph, Node, Value } from '../../graph/types';
import { nestedNodes, Wiring } from '../../graph/wiring';
import { formatList } from '../../protocol/format';
import type { LayerKind } from '../../protocol/quantize';
import { layoutOf } from './layout';
import type { Layer, Model, Use } from './types';

const EMBEDDING_NAME =
  /(^|\.)(\w*embed(dings?|_tokens|_positions|_in)?|wte|wpe|shared|relative_attention_bias)\.weight$/;

const KINDS: Partial<Record<string, LayerKind>> = {
  Conv: 'convolution',
  ConvTranspose: 'convolution',
  Gemm: 'linear',
  MatMul: 'linear',
  Gather: 'embedding',
};

export function kindOf({ op, domain }: Node): LayerKind | undefined {
  return domain ? undefined : KINDS[op];
}

/** Which input of a layer's node holds the weights. */
export function weightInput({ op }: Node): number {
  return op === 'Gather' ? 0 : 1;
}

export function isMatrix({ dtype, shape, count }: Tensor): boolean {
  return canEncode(dtype) && shape.length >= 2 && count > 0;
}

function layerOf(
  tensor: Tensor,
  kind: LayerKind,
  axis: number,
  uses: Use[] = [],
  readElsewhere = false,
): Layer {
  const { name, modulePath, shape } = tensor;
  return {
    name,
    module: modulePath.replace(/\.weight$/, ''),
    kind,
    shape,
    axis,
    ...layoutOf(shape, axis),
    uses,
    readElsewhere,
  };
}

export function layersByName(tensors: Tensor[]): Layer[] {
  return tensors.filter(isMatrix).flatMap((tensor) => {
    const { name, shape, channelAxis } = tensor;
    // Tensors of higher rank are also masks, class tokens and tables of positions.
    if (shape.length > 2)
      return /(^|[._])(weight|kernel)$/.test(name) ? layerOf(tensor, 'convolution', 0) : [];
    return layerOf(tensor, EMBEDDING_NAME.test(name) ? 'embedding' : 'linear', channelAxis ?? 0);
  });
}

/** Says which of these tensors are large enough to matter and yet are no layer's weights. */
export function noteOnOthers(tensors: Tensor[], layers: Layer[], why: string): string[] {
  const known = new Set(layers.map(({ name }) => name));
  const others = tensors.filter(
    (tensor) =>
      isMatrix(tensor) &&
      !known.has(tensor.name) &&
      tensor.shape.filter((size) => size > 1).length > 1,
  );
  return others.length > 0
    ? [`Left in float, since ${why}: ${formatList(others.map(({ name }) => name))}.`]
    : [];
}

/** The axis of the weights, as the node reads them, that becomes its output's channels. */
function channelAxis(node: Node, rank: number): number {
  if (node.op === 'ConvTranspose') return 1;
  if (node.op === 'MatMul') return rank - 1;
  return node.op === 'Gemm' && !intOf(node, 'transB') ? 1 : 0;
}

/** Whether the node does nothing but apply the weights, so that another form of it can stand in. */
function isPlain(node: Node, { weights }: Graph, shape: number[]): boolean {
  if (node.op === 'Gather') return shape.length === 2 && !intOf(node, 'axis');
  if (node.op === 'MatMul') return shape.length === 2;
  const bias = node.inputs[2];
  const unscaled = ['alpha', 'beta'].every((name) => (floatOf(node, name) ?? 1) === 1);
  return unscaled && !intOf(node, 'transA') && (!bias || weights.get(bias)?.length === 1);
}

function biasOf(node: Node, graph: Graph, wiring: Wiring, channels: number): Value | undefined {
  const next = wiring.onlyReaderOf(node.outputs[0]);
  const candidates =
    node.op === 'MatMul' ? (next?.op === 'Add' ? next.inputs : []) : node.inputs.slice(2);
  return candidates.find((value) => graph.weights.get(value)?.join() === String(channels));
}

export function layersOfGraph(graph: Graph, { byName }: Pick<Checkpoint, 'byName'>): Layer[] {
  const wiring = new Wiring(graph);
  const order = new Map(graph.nodes.map((node, index) => [node, index]));
  const found = [...graph.weights].flatMap(([name, shape]) => {
    const tensor = byName.get(name);
    if (!tensor || !isMatrix(tensor)) return [];
    // Tied models multiply by the transpose of their embedding.
    const readers = wiring
      .readersOf(name)
      .flatMap((node) =>
        node.op === 'Transpose' &&
        shape.length === 2 &&
        (intsOf(node, 'perm')?.[0] ?? 1) === 1 &&
        !wiring.isOutput(node.outputs[0])
          ? wiring
              .readersOf(node.outputs[0])
              .map((reader) => ({ node: reader, value: node.outputs[0] }))
          : [{ node, value: name }],
      );
    const applying = readers.flatMap(({ node, value }) => {
      const kind = node.inputs[weightInput(node)] === value ? kindOf(node) : undefined;
      const axis = channelAxis(node, shape.length);
      return kind ? { node, kind, axis: value === name ? axis : 1 - axis } : [];
    });
    const first = Math.min(...readers.map(({ node }) => order.get(node) ?? 0));
    if (applying.length === 0) {
      const fromLeft = readers.find(
        ({ node, value }) => kindOf(node) === 'linear' && node.inputs[0] === value,
      );
      if (fromLeft)
        return { first, layer: layerOf(tensor, 'linear', tensor.channelAxis ?? 0, [], true) };
      // A subgraph's nodes cannot be rewritten, but they can read weights that were dequantized outside.
      const inside = readers
        .flatMap(({ node }) => nestedNodes(node))
        .find(({ opType, input }) => KINDS[opType] && input.includes(name));
      const kind = inside && tensor.dtype === 'F32' ? KINDS[inside.opType] : undefined;
      return kind ? { first, layer: layerOf(tensor, kind, tensor.channelAxis ?? 0, [], true) } : [];
    }
    const { kind, axis } = applying.find((use) => use.kind === 'embedding') ?? applying[0];
    const uses = applying
      .filter((use) => use.axis === axis && isPlain(use.node, graph, shape))
      .map(({ node }): Use => ({
        node,
        input: node.inputs[1 - weightInput(node)],
        output: node.outputs[0],
        bias: biasOf(node, graph, wiring, shape[axis]),
      }))
      .filter(({ node, bias }) => bias !== undefined || !node.inputs[2]);
    return {
      first,
      layer: layerOf(
        tensor,
        kind,
        axis,
        uses,
        uses.length < readers.length || wiring.isOutput(name),
      ),
    };
  });
  return found.sort((a, b) => a.first - b.first).map(({ layer }) => layer);
}

/** The uses that multiply, as opposed to those that look up rows. */
export function productsOf({ uses }: Layer): Use[] {
  return uses.filter(({ node }) => node.op !== 'Gather');
}

/** A model on text starts with a lookup, so it has only a last one. */
export function edgeLayers(all: Layer[]): { first?: Layer; last?: Layer } {
  const running = all.filter(({ uses }) => uses.length > 0);
  const layers = running.length > 0 ? running : all;
  const products = layers.filter(({ kind }) => kind !== 'embedding');
  return { first: layers[0] === products[0] ? layers[0] : undefined, last: products.at(-1) };
}

/** For a method that leaves the task's head in float. */
export function lastLayerOf({ layers }: Model): Layer[] {
  const { last } = edgeLayers(layers);
  return last?.kind === 'linear' ? [last] : [];
}

export function sourceIn({ prepared, checkpoint }: Model, name: Value): TensorSource {
  const source = prepared?.sources.get(name) ?? checkpoint.byName.get(name)?.source();
  if (!source) throw new Error(`The model has no weight "${name}".`);
  return source;
}

const HEAD_NAME = /(^|\.)(lm_head|classifier(\.\d+)?|score|head|fc)$/;

/** Without a graph the order of the layers is unknown, so a head is told by its name. */
export function sparedLayers(layers: Layer[], spare: 'last' | 'first_and_last' | 'none'): Layer[] {
  if (spare === 'none') return [];
  if (layers.every(({ uses }) => uses.length === 0))
    return layers.filter(({ module }) => HEAD_NAME.test(module));
  const { first, last } = edgeLayers(layers);
  // A head that is tied to an embedding stays whole as that, and the layer before it is not the last.
  const isTied = layers.some((layer) => layer.kind === 'embedding' && productsOf(layer).length > 0);
  return [isTied ? undefined : last, spare === 'first_and_last' ? first : undefined].filter(
    (layer) => layer !== undefined,
  );
}
