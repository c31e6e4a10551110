// A layer as the fit sees it: a row of weights for each output channel, with the norm and activation after it.
import { matrixOf, transpose } from '../../../compute/linalg';
import { floatOf, intOf } from '../../../graph/attributes';
import { RULES } from '../../../graph/autodiff';
import type { Graph, Node, Value, Weights } from '../../../graph/types';
import { descendantsOf, Wiring } from '../../../graph/wiring';
import { widthOf } from '../../model/layout';
import type { Layer, Use } from '../../model/types';

export interface Site extends Use {
  layer: Layer;
  /** Of a convolution's filters, each of which reads inputs of its own. */
  groups: number;
  norm?: Node;
  /** Absent where no activation follows, as before a residual connection. */
  activated?: Value;
}

const LINEAR = new Set(['Add', 'Sub', 'Mul', 'Div', 'BatchNormalization', 'Identity']);
const CURVED = new Set(
  'Relu LeakyRelu PRelu Elu Gelu Tanh Sigmoid Softplus HardSigmoid HardSwish Clip Erf Pow'.split(
    ' ',
  ),
);

/** The last value that follows from `output` alone, element by element, if there is a curve on the way. */
function activationAfter(graph: Graph, output: Value, varying: Set<Value>): Value | undefined {
  const isCurved = new Map([[output, false]]);
  for (const { op, domain, inputs, outputs } of graph.nodes) {
    const read = inputs.filter((value) => varying.has(value));
    if (domain || !RULES.has(op) || !(LINEAR.has(op) || CURVED.has(op))) continue;
    if (read.length > 0 && read.every((value) => isCurved.has(value)))
      isCurved.set(outputs[0], CURVED.has(op) || read.some((value) => isCurved.get(value)));
  }
  return [...isCurved].findLast(([, is]) => is)?.[0];
}

/** Those of the layers that can be refitted: one Conv, Gemm or MatMul applies them to the examples. */
export function sitesOf(graph: Graph, layers: Layer[]): Site[] {
  const wiring = new Wiring(graph);
  const varying = descendantsOf(
    graph.nodes,
    graph.inputs.map(({ name }) => name),
  );
  return layers.flatMap((layer) => {
    if (layer.uses.length !== 1 || layer.readElsewhere) return [];
    const [use] = layer.uses;
    if (!['Conv', 'Gemm', 'MatMul'].includes(use.node.op) || !varying.has(use.input)) return [];
    const next = wiring.onlyReaderOf(use.output);
    // After a MatMul on tokens, a BatchNorm's channels are not the layer's.
    const isNormed =
      next?.op === 'BatchNormalization' &&
      graph.weights.get(next.inputs[1])?.[0] === layer.channels;
    return {
      ...use,
      layer,
      groups: intOf(use.node, 'group') ?? 1,
      norm: isNormed ? next : undefined,
      activated: activationAfter(graph, use.output, varying),
    };
  });
}

/** What folding the BatchNorm would multiply each row by, in size. */
export function gainsOf({ layer, norm }: Site, weights: Weights): Float32Array {
  const [scales, variances] = [1, 4].map((at) => weights.get(norm?.inputs[at] ?? ''));
  if (!norm || !scales || !variances) return new Float32Array(layer.channels).fill(1);
  const epsilon = floatOf(norm, 'epsilon') ?? 1e-5;
  return scales.map((scale, at) => Math.abs(scale) / Math.sqrt(variances[at] + epsilon));
}

/** A copy as [output channels, inputs]. */
export function asRows(layer: Layer, stored: Float32Array): Float32Array {
  return layer.axis === 0
    ? stored.slice()
    : transpose(matrixOf(widthOf(layer), layer.channels, stored)).data;
}

export function asStored(layer: Layer, rows: Float32Array): Float32Array {
  return layer.axis === 0 ? rows : transpose(matrixOf(layer.channels, widthOf(layer), rows)).data;
}
