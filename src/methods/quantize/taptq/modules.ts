// Recognises a transformer's parts by how they are wired, so that names and exporters do not matter.
import { placeOf } from '../../../analysis/modules';
import type { Graph, Node, Value } from '../../../graph/types';
import { CARRIERS, MEASURES, Wiring } from '../../../graph/wiring';
import { productsOf } from '../../model/layers';
import type { Layer, Use } from '../../model/types';

/** An attention or an MLP: linear layers, something nonlinear, a last linear layer, a residual Add. */
export interface Module {
  label: string;
  /** What its first layers read: after the LayerNorm, wherever that stands. */
  input: Value;
  /** Before the residual Add. */
  output: Value;
  /** After it. */
  residual: Value;
  layers: Layer[];
}

interface Product extends Use {
  layer: Layer;
}

function originOf(wiring: Wiring, value: Value): Value {
  const node = wiring.producerOf(value);
  return node && CARRIERS.includes(node.op) ? originOf(wiring, node.inputs[0]) : value;
}

class ModuleFinder {
  private readonly wiring: Wiring;
  /** The values that follow from the contents of the inputs. */
  private readonly varying: Set<Value>;
  private readonly products = new Map<Node, Product>();

  constructor(graph: Graph, layers: Layer[]) {
    this.wiring = new Wiring(graph);
    this.varying = new Set(graph.inputs.map(({ name }) => name));
    for (const { op, inputs, outputs } of graph.nodes)
      if (!MEASURES.includes(op) && inputs.some((input) => this.varying.has(input)))
        for (const output of outputs) this.varying.add(output);
    for (const layer of layers)
      for (const use of productsOf(layer)) this.products.set(use.node, { ...use, layer });
  }

  moduleEndingIn(node: Node): Module | undefined {
    const last = this.products.get(node);
    const end = last?.layer.kind === 'linear' ? this.wayToResidual(last.output) : undefined;
    if (!last || !end) return undefined;
    const { products, passed } = this.behind(last.input);
    if (products.some(({ layer }) => layer.kind !== 'linear')) return undefined;
    // Cross-attention has two inputs. The one on the residual path has the output's tokens.
    const first =
      products.find(({ input }) => originOf(this.wiring, input) === end.skip) ??
      products.find(({ input }) => this.behind(input).passed.has(end.skip)) ??
      products.at(0);
    if (!first) return undefined;
    // A Gemm works on rows. If the output has its batch axis back, the input needs its own.
    const flattening = end.isReshaped ? this.wiring.producerOf(first.input) : undefined;
    const attends = [...passed].some((value) => this.wiring.producerOf(value)?.op === 'Softmax');
    const place = placeOf({ modulePath: last.layer.module }).layer ?? last.layer.module;
    return {
      label: `${place} ${attends ? 'attention' : 'MLP'}`,
      input: flattening && CARRIERS.includes(flattening.op) ? flattening.inputs[0] : first.input,
      output: end.output,
      residual: end.residual,
      layers: [...products, last].map(({ layer }) => layer),
    };
  }

  /** Follows a layer's result through its bias, scale and reshaping to a sum with another path. */
  private wayToResidual(
    start: Value,
  ): { output: Value; residual: Value; skip: Value; isReshaped: boolean } | undefined {
    let [value, output, isReshaped, isCast] = [start, start, false, false];
    for (;;) {
      const readers = this.wiring.readersOf(value).filter(({ op }) => !MEASURES.includes(op));
      if (readers.length !== 1) return undefined;
      const [{ op, inputs, outputs }] = readers;
      const skip = inputs.find((input) => input !== value && this.varying.has(input));
      if (op === 'Add' && skip) return { output, residual: outputs[0], skip, isReshaped };
      if (!CARRIERS.includes(op) && (skip ?? !['Add', 'Mul'].includes(op))) return undefined;
      [value] = outputs;
      // A correction is float32, which the layers of any graph are but the rest may not be.
      isCast ||= op === 'Cast';
      if (!isCast) [output, isReshaped] = [value, isReshaped || op === 'Reshape'];
    }
  }

  /** The nearest layers that a value comes from, and the values on the way. */
  private behind(start: Value): { products: Product[]; passed: Set<Value> } {
    const [products, passed] = [[] as Product[], new Set([start])];
    for (const value of passed) {
      const node = this.wiring.producerOf(value);
      const product = node && this.products.get(node);
      if (product) products.push(product);
      else for (const input of node?.inputs ?? []) if (this.varying.has(input)) passed.add(input);
    }
    return { products, passed };
  }
}

/** In the order they run. */
export function findModules(graph: Graph, layers: Layer[]): Module[] {
  const finder = new ModuleFinder(graph, layers);
  return graph.nodes.flatMap((node) => finder.moduleEndingIn(node) ?? []);
}

/** A GELU is one node, or x * (1 + erf(...)) / 2 with its factors in any order, or that with tanh. */
export function followsGelu(wiring: Wiring, input: Value): boolean {
  const factorsOf = (value: Value): Value[] => {
    const node = wiring.producerOf(value);
    return node?.op === 'Mul' ? node.inputs.flatMap(factorsOf) : [value];
  };
  const comesFrom = (value: Value, source: Value, steps: number): boolean =>
    value === source ||
    (steps > 0 &&
      (wiring.producerOf(value)?.inputs ?? []).some((from) => comesFrom(from, source, steps - 1)));
  const isConstant = (value: Value): boolean =>
    (wiring.producerOf(originOf(wiring, value))?.op ?? 'Constant') === 'Constant';

  // A gated MLP multiplies by a second layer's output, which makes both signs alike again.
  const factors = factorsOf(originOf(wiring, input)).filter((factor) => !isConstant(factor));
  if (factors.length === 1) return /Gelu$/.test(wiring.producerOf(factors[0])?.op ?? '');
  const isGateOf = (gate: Value, x: Value): boolean => {
    const node = wiring.producerOf(gate);
    const curves = node?.op === 'Add' ? node.inputs : [];
    // CLIP's quick GELU has a sigmoid for its gate.
    return node?.op === 'Sigmoid'
      ? comesFrom(gate, x, 2)
      : curves.some(
          (curve) =>
            ['Erf', 'Tanh'].includes(wiring.producerOf(curve)?.op ?? '') && comesFrom(curve, x, 4),
        );
  };
  const [a, b] = factors;
  return factors.length === 2 && (isGateOf(a, b) || isGateOf(b, a));
}
