// The pruned path and the dense path: one graph for both, and which gradient moves which weight.
import { parametersOf } from '../../../graph/autodiff';
import { GraphBuilder } from '../../../graph/builder';
import { addCopy, sharingAllBut } from '../../../graph/copies';
import type { Graph, Value, Weights } from '../../../graph/types';
import { withBatchStatistics } from '../../../train/batchNorm';
import type { Differentiation, Slope } from '../../../train/slopes';
import { edgeLayers } from '../../model/layers';
import type { Layer } from '../../model/types';
import { logitsOf } from '../../training/labels';
import { valuesIn } from '../../training/trainee';
import type { Losses } from './losses';

/** Before the names of the dense path's values. The pruned path has the model's own. */
export const DENSE = 'dense~';
const LOSS = 'dcil~loss~';

/** Changes the pruned path's gradient of a tensor in place, given the values that this path read. */
export type Rescaling = (name: Value, values: Float32Array, gradient: Float32Array) => void;

/** Each path has these to itself: the norms and the biases, and the head unless it is pruned. */
export function ownWeights(graph: Graph, layers: Layer[], pruned: Layer[]): Value[] {
  const head = edgeLayers(layers).last;
  return parametersOf(graph).filter((name) => {
    const layer = layers.find((each) => each.name === name);
    if (layer) return layer === head && !pruned.includes(layer);
    return (graph.weights.get(name) ?? []).filter((size) => size > 1).length <= 1;
  });
}

export interface Forking {
  path: string;
  /** It has to be `differentiable` already. */
  graph: Graph;
  /** The weights that have a mask. */
  masked: Value[];
  own: Value[];
  /** False for DPF. */
  hasDense: boolean;
  /** BatchNorms use each batch's statistics. */
  isLive: boolean;
}

export class Paths {
  /** The model's, followed by the dense path's own. */
  readonly parameters: Value[];
  private readonly common: Value[];
  private readonly own: Set<Value>;
  private readonly thinned: Weights = new Map();

  constructor(private readonly forking: Forking) {
    this.common = parametersOf(forking.graph);
    this.own = new Set(forking.hasDense ? forking.own : []);
    this.parameters = [...this.common, ...[...this.own].map((name) => DENSE + name)];
  }

  /** Both paths start from the checkpoint. */
  start(weights: Weights): Weights {
    const sources = [...this.common, ...this.own];
    return new Map(this.parameters.map((name, at) => [name, valuesIn(weights, sources[at])]));
  }

  /** The sum of the losses gives each path the gradient of its own, since they share no parameter's name. */
  differentiation(losses: Losses): Differentiation {
    const { path, graph, masked, hasDense, isLive } = this.forking;
    const both = new GraphBuilder(graph);
    const logits = [logitsOf(graph)];
    if (hasDense)
      logits.push(addCopy(both, graph, DENSE, sharingAllBut(graph, this.common))(logits[0]));
    const movedByDense = hasDense ? [...new Set([...masked, ...this.own])] : [];
    return {
      path,
      graph: isLive ? withBatchStatistics(both.graph).graph : both.graph,
      sources: [...this.common, ...movedByDense.map((name) => DENSE + name)],
      objective(builder) {
        const each = losses(builder, logits);
        each.forEach((loss, at) => builder.output(`${LOSS}${at}`, loss));
        return builder.op('Sum', each);
      },
    };
  }

  lossesIn({ outputs }: Slope): number[] {
    return (this.forking.hasDense ? [0, 1] : [0]).map((at) =>
      Number(outputs[`${LOSS}${at}`].data[0]),
    );
  }

  /** M * W and the pruned path's other weights. The next call overwrites the arrays. */
  pruned(weights: Weights, masks: Weights): Weights {
    return new Map(
      this.common.map((name) => {
        const [values, mask] = [valuesIn(weights, name), masks.get(name)];
        if (!mask) return [name, values];
        const into = this.thinned.get(name) ?? new Float32Array(values.length);
        for (let at = 0; at < into.length; at++) into[at] = mask[at] ? values[at] : 0;
        this.thinned.set(name, into);
        return [name, into];
      }),
    );
  }

  /** What the graph of both paths reads. */
  inputs(weights: Weights, masks: Weights): Weights {
    const inputs = this.pruned(weights, masks);
    for (const name of this.forking.hasDense ? this.common : [])
      inputs.set(DENSE + name, weights.get(DENSE + name) ?? valuesIn(weights, name));
    return inputs;
  }

  /** For each parameter: M * G_P + (1 - M) * G_S (equation 5.3), or for DPF just G_P (5.2). */
  gradients(slope: Slope, inputs: Weights, masks: Weights, rescale?: Rescaling): Float32Array[] {
    const gradientOf = (name: Value): Float32Array =>
      slope.gradients.get(name) ?? new Float32Array(valuesIn(inputs, name).length);
    return this.parameters.map((name) => {
      const [gradient, mask] = [gradientOf(name), masks.get(name)];
      if (!mask || !this.forking.hasDense) return gradient;
      rescale?.(name, valuesIn(inputs, name), gradient);
      // The shift of a pruned channel waits for its return, since the dense path has another.
      const dense = this.own.has(name) ? undefined : gradientOf(DENSE + name);
      return gradient.map((value, at) => (mask[at] ? value : (dense?.[at] ?? 0)));
    });
  }
}
