// A bias that is trained as the file stores it: in whole multiples of its products' step.
import { stopGradient, straightThrough } from '../../../graph/autodiff/custom';
import type { GraphBuilder } from '../../../graph/builder';
import type { Graph, Value } from '../../../graph/types';
import { productsOf } from '../../model/layers';
import type { Layer } from '../../model/types';

/** The bias that a layer's one node adds itself, unless another node reads it too. */
export function ownBiasOf({ nodes }: Graph, layer: Layer): Value | undefined {
  const [use, second] = productsOf(layer);
  if (!use?.bias || !use.node.inputs[2] || second) return undefined;
  return nodes.filter(({ inputs }) => inputs.includes(use.bias ?? '')).length === 1
    ? use.bias
    : undefined;
}

/** Makes the graph compute the weight `name`, from `latent` and the scales of the layer's weights and input. */
export function addWholeBias(
  builder: GraphBuilder,
  name: Value,
  latent: Value,
  scales: [Value, Value],
): void {
  const steps = stopGradient(
    builder,
    builder.op('Reshape', [builder.op('Mul', scales), builder.ints([-1])]),
  );
  const whole = builder.op('Mul', [
    builder.op('Round', [builder.op('Div', [latent, steps])]),
    steps,
  ]);
  const inputs = [straightThrough(builder, whole, latent)];
  builder.graph.weights.delete(name);
  builder.graph.nodes.push({ op: 'Identity', inputs, outputs: [name], attributes: {} });
}
