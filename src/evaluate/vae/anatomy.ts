// Finds a VAE's encoder and decoder from its random node: z = mu + deviation * noise.
import { elementCount } from '../../compute/dtypes';
import { floatOf } from '../../graph/attributes';
import { GraphBuilder } from '../../graph/builder';
import type { Graph, Node, Output, Value } from '../../graph/types';
import { upgradeObstacle, upgradeOpset } from '../../graph/upgrade';
import {
  CARRIERS,
  descendantsOf,
  MEASURES,
  nestedNodes,
  nodesFor,
  NOISES,
  Wiring,
} from '../../graph/wiring';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import { withFreeBatch } from './freeBatch';

/** Named as the user sets them. */
export interface VaeOptions {
  vae_mu?: Value;
  vae_logvar?: Value;
  vae_z?: Value;
  vae_logits?: Value;
  /** Of a Gaussian likelihood. Without it the likelihood is Bernoulli. */
  vae_sigma?: number;
  vae_draws?: number;
}

export interface Anatomy {
  /** For messages. */
  path: string;
  /** It takes any number of examples, and has lost the sigmoid that it may have ended in. */
  graph: Graph;
  observed: Value;
  mean: Value;
  deviation: Value;
  latent: Value;
  /** The logits of a Bernoulli likelihood, or the means of a Gaussian one. */
  decoded: Value;
  sigma?: number;
}

type Posterior = Pick<Anatomy, 'mean' | 'deviation' | 'latent'>;

/** The first where every reduction takes its axes as an input. */
const OPSET = 18;
const NAMES = ['vae_mu', 'vae_logvar', 'vae_z', 'vae_logits'] as const;
const MOVES = [...CARRIERS, 'Squeeze', 'Unsqueeze', 'Transpose'];
/** After a sigmoid, these only limit or round the probabilities. */
const FINISHES = ['Clip', 'QuantizeLinear', 'DequantizeLinear'];
const OTHER_SQUASHES = ['Tanh', 'HardSigmoid', 'Softmax', 'LogSoftmax'];

/** Without those that read only the shape of their input. */
function valueNodes({ nodes }: Graph): Node[] {
  return nodes.filter(({ op }) => !MEASURES.includes(op) && !NOISES.includes(op));
}

function isFilledWith(graph: Graph, wiring: Wiring, value: Value, filling: number): boolean {
  const node = wiring.producerOf(value);
  if (node?.op === 'Expand') return isFilledWith(graph, wiring, node.inputs[0], filling);
  if (node?.op === 'ConstantOfShape') {
    const { value: given } = node.attributes;
    return (typeof given === 'object' && 'tensor' in given ? given.tensor.data[0] : 0) === filling;
  }
  return graph.constants.get(value)?.data.every((each) => each === filling) ?? false;
}

/** Follows the one standard normal draw to the product and the sum that make z of it. */
function reparameterisationIn(graph: Graph): Posterior | undefined {
  const [noise, ...others] = graph.nodes.filter(({ op }) => NOISES.includes(op));
  if (!noise || others.length > 0) return undefined;
  if ((floatOf(noise, 'mean') ?? 0) !== 0 || (floatOf(noise, 'scale') ?? 1) !== 1) return undefined;
  const wiring = new Wiring({ ...graph, nodes: valueNodes(graph) });
  const fromData = descendantsOf(valueNodes(graph), [graph.inputs[0].name]);

  function next(value: Value, op: string): { operand: Value; result: Value } | undefined {
    const node = wiring.onlyReaderOf(value);
    if (!node) return undefined;
    const [operand = '', result] = [node.inputs.find((input) => input !== value), node.outputs[0]];
    // torch.distributions multiplies its noise by ones and adds zeros.
    const changesNothing =
      ['Identity', 'Cast', ...FINISHES.slice(1)].includes(node.op) ||
      (node.op === 'Mul' && isFilledWith(graph, wiring, operand, 1)) ||
      (node.op === 'Add' && isFilledWith(graph, wiring, operand, 0));
    if (changesNothing) return next(result, op);
    return node.op === op && fromData.has(operand) ? { operand, result } : undefined;
  }
  const scaled = next(noise.outputs[0], 'Mul');
  const shifted = scaled && next(scaled.result, 'Add');
  return shifted && { mean: shifted.operand, deviation: scaled.operand, latent: shifted.result };
}

function posteriorOf(path: string, builder: GraphBuilder, options: VaeOptions): Posterior {
  const found = reparameterisationIn(builder.graph);
  const { vae_mu: mean = found?.mean, vae_z: latent = found?.latent, vae_logvar: logvar } = options;
  const deviation = logvar
    ? builder.op('Exp', [builder.op('Mul', [logvar, builder.float(0.5)])])
    : found?.deviation;
  if (mean && deviation && latent) return { mean, deviation, latent };
  throw new InputError(
    path,
    'Its graph has no single random node that gives z = mu + deviation * noise, as a VAE has.',
    'Export it so that it samples, or name those values with vae_mu, vae_logvar and vae_z.',
  );
}

/** What follows from the values of the example in other ways than through z. */
function bypassing(graph: Graph, latent: Value): Set<Value> {
  const nodes = valueNodes(graph).filter(({ outputs }) => !outputs.includes(latent));
  return descendantsOf(nodes, [graph.inputs[0].name]);
}

function sizeOf({ shape }: Pick<Output, 'shape'>): number | undefined {
  const sizes = shape?.slice(1);
  return sizes?.every((size) => typeof size === 'number') ? elementCount(sizes) : undefined;
}

/** The output that z alone is turned into, and that may be as large as an example. */
function reconstructionOf(path: string, graph: Graph, latent: Value): Value {
  const moves = graph.nodes.filter(({ op }) => MOVES.includes(op));
  const [decoded, copies] = [valueNodes(graph), moves].map((x) => descendantsOf(x, [latent]));
  const [leaks, size] = [bypassing(graph, latent), sizeOf(graph.inputs[0])];
  const names = graph.outputs
    .filter(({ name }) => decoded.has(name) && !copies.has(name) && !leaks.has(name))
    .filter((output) => size === undefined || (sizeOf(output) ?? size) === size)
    .map(({ name }) => name);
  if (names.length === 1) return names[0];
  throw new InputError(
    path,
    names.length === 0
      ? 'None of its outputs is made from z alone and has the size of its input.'
      : `Several of its outputs may be the decoder's: ${formatList(names)}.`,
    "Name the decoder's output with vae_logits.",
  );
}

/** The graph with logits in `decoded`, also where it gave probabilities there. */
function withoutSigmoid(path: string, graph: Graph, decoded: Value): Graph {
  const wiring = new Wiring(graph);
  const tail: Node[] = [];
  let last = wiring.producerOf(decoded);
  for (
    ;
    last && [...MOVES, ...FINISHES].includes(last.op);
    last = wiring.producerOf(last.inputs[0])
  )
    tail.push(last);
  if (last && OTHER_SQUASHES.includes(last.op))
    throw new InputError(
      path,
      `Its decoder ends in ${last.op}, which gives neither logits nor their sigmoid.`,
      'Name its logits with vae_logits, or set vae_sigma for a Gaussian likelihood.',
    );
  if (last?.op !== 'Sigmoid') return graph;
  const dropped = [last, ...tail.filter(({ op }) => FINISHES.includes(op))];
  const nodes = graph.nodes.map((node) =>
    dropped.includes(node)
      ? { op: 'Identity', inputs: [node.inputs[0]], outputs: node.outputs, attributes: {} }
      : node,
  );
  return { ...graph, nodes };
}

function checkForm(path: string, graph: Graph, options: VaeOptions): void {
  const { inputs, nodes } = graph;
  if (inputs.length !== 1 || inputs[0].type !== 'float32')
    throw new InputError(
      path,
      `A VAE takes one float32 input, and it takes ${formatList(inputs.map(({ name, type }) => `"${name}" (${type})`)) || 'none'}.`,
      'Export it in float32, with the example as its only input.',
    );
  const obstacle =
    nodes.find((node) => nestedNodes(node).length > 0)?.op ?? upgradeObstacle(graph, OPSET);
  if (obstacle)
    throw new InputError(
      path,
      `A graph with ${obstacle} at opset ${graph.opset} cannot be cut into an encoder and a decoder.`,
      `Export it without control flow, at opset ${OPSET} or later.`,
    );
  const computed = nodes.flatMap(({ outputs }) => outputs);
  const absent = NAMES.find((name) => name in options && !computed.includes(options[name] ?? ''));
  if (absent)
    throw new InputError(
      path,
      `Its graph computes no value "${options[absent]}", which ${absent} names.`,
      `Name the output of a node, such as ${formatList(graph.outputs.map(({ name }) => `"${name}"`))}.`,
    );
}

function checkCut({ path, graph, mean, deviation, latent, decoded }: Anatomy): void {
  const afterLatent = descendantsOf(valueNodes(graph), [latent]);
  if (afterLatent.has(decoded) && !bypassing(graph, latent).has(decoded)) {
    if ([mean, deviation].every((value) => value === latent || !afterLatent.has(value))) return;
  }
  throw new InputError(
    path,
    `The value "${latent}" does not part an encoder from a decoder that reads nothing else.`,
    'Check vae_mu, vae_logvar, vae_z and vae_logits. With skip connections there is no likelihood.',
  );
}

/** Refuses a graph that is no VAE, and says why. */
export function anatomyOf(path: string, given: Graph, options: VaeOptions): Anatomy {
  checkForm(path, given, options);
  const builder = new GraphBuilder(withFreeBatch(upgradeOpset(given, OPSET)));
  const posterior = posteriorOf(path, builder, options);
  const decoded = options.vae_logits ?? reconstructionOf(path, builder.graph, posterior.latent);
  const { vae_sigma: sigma } = options;
  const graph = sigma === undefined ? withoutSigmoid(path, builder.graph, decoded) : builder.graph;
  const anatomy = { path, graph, observed: graph.inputs[0].name, ...posterior, decoded, sigma };
  checkCut(anatomy);
  return anatomy;
}

/** The weights whose values each half reads. */
export function halvesOf(anatomy: Anatomy): Record<'encoder' | 'decoder', Value[]> {
  const { graph, mean, deviation, latent, decoded } = anatomy;
  const weightsFor = (values: Value[], known?: Value): Value[] => {
    const { reads } = nodesFor({ ...graph, nodes: valueNodes(graph) }, values, (x) => x === known);
    return [...graph.weights.keys()].filter((name) => reads.has(name));
  };
  return { encoder: weightsFor([mean, deviation]), decoder: weightsFor([decoded], latent) };
}
