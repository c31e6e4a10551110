// Brings a graph into the one form that methods and output formats deal with.
import type { Checkpoint, Tensor, TensorSource } from '../../checkpoint/types';
import { alongAxis } from '../../compute/blocks';
import { floatOf, intOf } from '../../graph/attributes';
import { GraphBuilder } from '../../graph/builder';
import { ELEMENT_TYPES } from '../../graph/elementTypes';
import type { Graph, Node, Value } from '../../graph/types';
import { floatsOf } from '../../graph/weights';
import { Wiring, withoutUnused } from '../../graph/wiring';
import { plural } from '../../protocol/format';
import { kindOf, layersOfGraph, noteOnOthers, productsOf, weightInput } from './layers';
import { sourceOf } from './layout';
import type { Model, Prepared, Use } from './types';

const FLOAT32 = ELEMENT_TYPES.float32.code;

/** A short Constant passes for a setting of the graph, unless it is a layer's, such as the bias of ten classes. */
function withSmallWeights(graph: Graph, { byName }: Checkpoint): Graph {
  const [weights, constants] = [new Map(graph.weights), new Map(graph.constants)];
  const layers = graph.nodes.filter((node) => kindOf(node) ?? node.op === 'BatchNormalization');
  for (const name of layers.flatMap(({ inputs }) => inputs.slice(1))) {
    const constant = constants.get(name);
    if (
      constant?.type === 'float32' &&
      constant.shape.length > 0 &&
      byName.has(name) &&
      constants.delete(name)
    )
      weights.set(name, constant.shape);
  }
  return { ...graph, weights, constants };
}

/** Exporters pass equal weights through Identity nodes, and we reshape an input once for each reader. */
function withoutAliases(graph: Graph): Graph {
  const originals = new Map<Value, Value>();
  const reshapes = new Map<string, Value>();
  const nodes = graph.nodes.map((old) => {
    const node = { ...old, inputs: old.inputs.map((input) => originals.get(input) ?? input) };
    const [[input], [output]] = [node.inputs, node.outputs];
    if (node.op === 'Identity' && graph.weights.has(input)) originals.set(output, input);
    if (node.op === 'Reshape') {
      const key = JSON.stringify([node.inputs, intOf(node, 'allowzero')]);
      originals.set(output, reshapes.get(key) ?? output);
      reshapes.set(key, originals.get(output) ?? output);
    }
    return node;
  });
  return withoutUnused({ ...graph, nodes });
}

/** Integer operators and their scales work in float32, so the layers of a float16 graph get casts around them. */
function withFloat32Layers(graph: Graph, notes: string[]): Graph {
  const wiring = new Wiring(graph);
  const builder = new GraphBuilder(graph);
  const { nodes } = builder.graph;
  nodes.length = 0;
  const castOfWeight = (value: Value): Node | undefined => {
    const cast = wiring.producerOf(value);
    return cast?.op === 'Cast' && graph.weights.has(cast.inputs[0]) ? cast : undefined;
  };
  let widened = 0;
  for (const node of graph.nodes) {
    const weight = node.inputs[weightInput(node)];
    const turn =
      wiring.producerOf(weight)?.op === 'Transpose' ? wiring.producerOf(weight) : undefined;
    const cast = kindOf(node) && castOfWeight(turn?.inputs[0] ?? weight);
    if (!cast) {
      nodes.push(node);
      continue;
    }
    const inputs = node.inputs.map((input, index) => {
      if (input === weight)
        return turn ? builder.op('Transpose', cast.inputs, turn.attributes) : cast.inputs[0];
      if (!input || (node.op === 'Gather' && index === 1)) return input;
      return castOfWeight(input)?.inputs[0] ?? builder.op('Cast', [input], { to: FLOAT32 });
    });
    const result = builder.op(node.op, inputs, node.attributes);
    nodes.push({
      name: node.name,
      op: 'Cast',
      inputs: [result],
      outputs: node.outputs,
      attributes: cast.attributes,
    });
    if (cast.attributes.to !== FLOAT32) widened++;
  }
  if (widened > 0)
    notes.push(`The result computes ${plural(widened, 'layer')} of another float type in float32.`);
  return withoutUnused(builder.graph);
}

function setBias(
  { graph, sources }: Prepared,
  { node }: Use,
  name: Value,
  values: Float32Array,
): void {
  while (graph.weights.has(name)) name += '_';
  graph.weights.set(name, [values.length]);
  sources.set(name, sourceOf(values, name));
  node.inputs[2] = name;
}

/** y = gamma * (W x + b - mean) / sqrt(variance + epsilon) + beta, as one layer. */
function foldBatchNorms(prepared: Prepared, checkpoint: Checkpoint): Model['folds'] {
  const { graph, sources } = prepared;
  const wiring = new Wiring(graph);
  const folds: Model['folds'] = new Map();
  const folded = new Set<Node>();
  for (const { name, shape, axis, channels, uses, readElsewhere } of layersOfGraph(
    graph,
    checkpoint,
  )) {
    const [use] = uses;
    const norm =
      uses.length === 1 && !readElsewhere && /Conv|Gemm/.test(use.node.op)
        ? wiring.onlyReaderOf(use.output)
        : undefined;
    if (
      norm?.op !== 'BatchNormalization' ||
      norm.outputs.filter(Boolean).length > 1 ||
      intOf(norm, 'training_mode')
    )
      continue;
    const statistics = norm.inputs.slice(1).flatMap((input) => sources.get(input) ?? []);
    const weights = sources.get(name);
    if (!weights || statistics.length < 4 || statistics.some(({ count }) => count !== channels))
      continue;

    const [gamma, beta, mean, variance] = statistics.map(floatsOf);
    const epsilon = floatOf(norm, 'epsilon') ?? 1e-5;
    const factors = gamma.map((value, channel) => value / Math.sqrt(variance[channel] + epsilon));
    const ownBias = sources.get(use.bias ?? '');
    const bias = ownBias ? floatsOf(ownBias) : new Float32Array(channels);
    sources.set(name, { ...weights, factors: [alongAxis(shape, axis, factors)] });
    setBias(
      prepared,
      use,
      `${name}_folded_bias`,
      bias.map((value, channel) => factors[channel] * (value - mean[channel]) + beta[channel]),
    );
    use.node.outputs = [norm.outputs[0]];
    folded.add(norm);
    folds.set(name, { scale: norm.inputs[1], variance: norm.inputs[4], epsilon });
  }
  graph.nodes = graph.nodes.filter((node) => !folded.has(node));
  return folds;
}

/** Gives every product a bias that nothing else reads. */
function giveOwnBiases(prepared: Prepared, checkpoint: Checkpoint): void {
  const { graph, sources } = prepared;
  const wiring = new Wiring(graph);
  for (const layer of layersOfGraph(graph, checkpoint)) {
    for (const use of productsOf(layer)) {
      const { node, bias, output } = use;
      if (
        (bias && wiring.readersOf(bias).length === 1) ||
        (node.op === 'ConvTranspose' && (intOf(node, 'group') ?? 1) > 1)
      )
        continue;
      const shared = node.op === 'MatMul' ? undefined : sources.get(bias ?? '');
      setBias(
        prepared,
        use,
        `${layer.name}_bias`,
        shared ? floatsOf(shared) : new Float32Array(layer.channels),
      );
      if (node.op !== 'MatMul') continue;
      node.outputs = [`${output}~unbiased`];
      const add: Node = {
        op: 'Add',
        inputs: [node.outputs[0], ...node.inputs.splice(2)],
        outputs: [output],
        attributes: {},
      };
      graph.nodes.splice(graph.nodes.indexOf(node) + 1, 0, add);
    }
  }
}

export interface Preparation {
  foldBatchNorm: boolean;
  ownBiases: boolean;
}

export function prepareModel(
  checkpoint: Checkpoint,
  given: Graph,
  { foldBatchNorm, ownBiases }: Preparation,
): Model {
  const notes: string[] = [];
  const unfolded = withFloat32Layers(withoutAliases(withSmallWeights(given, checkpoint)), notes);
  const sources = new Map<Value, TensorSource>();
  for (const name of unfolded.weights.keys()) {
    const tensor = checkpoint.byName.get(name);
    if (tensor) sources.set(name, tensor.source());
  }
  const nodes = unfolded.nodes.map((node) => ({ ...node, inputs: [...node.inputs] }));
  const prepared = { graph: { ...unfolded, nodes, weights: new Map(unfolded.weights) }, sources };
  const folds = foldBatchNorm
    ? foldBatchNorms(prepared, checkpoint)
    : (new Map() as Model['folds']);
  if (ownBiases) giveOwnBiases(prepared, checkpoint);
  prepared.graph = withoutUnused(prepared.graph);

  const layers = layersOfGraph(prepared.graph, checkpoint);
  if (folds.size > 0)
    notes.push(`${plural(folds.size, 'BatchNorm')} folded into the layers before.`);
  const left = prepared.graph.nodes.filter(({ op }) => op === 'BatchNormalization').length;
  if (foldBatchNorm && left > 0)
    notes.push(
      `${plural(left, 'BatchNorm')} not folded, for want of a float32 layer of its own just before.`,
    );
  const tensorsIn = (inGraph: boolean): Tensor[] =>
    checkpoint.tensors.filter(({ name }) => unfolded.weights.has(name) === inGraph);
  notes.push(...noteOnOthers(tensorsIn(true), layers, 'no layer applies them as its weights'));
  if (checkpoint.format === 'onnx')
    notes.push(
      ...noteOnOthers(
        tensorsIn(false),
        layers,
        'they lie inside a subgraph or a function, or are not used',
      ),
    );
  return { checkpoint, layers, prepared, unfolded, folds, notes };
}
