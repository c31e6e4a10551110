// The g of the search's score: how much the cross-entropy minds each output of a layer.
import { differentiate } from '../../../graph/autodiff';
import type { Graph, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { crossEntropy } from '../../../train/losses';
import { productsOf } from '../../model/layers';
import type { Layer, Model } from '../../model/types';
import { parameterError } from '../../parameters';

const ADVICE = 'Leave it out, and all errors count alike.';

/** The float graph with a backward pass, and by each layer's output the gradient there. */
export function withGradients(
  { prepared, checkpoint, task }: Model,
  layers: Layer[],
): { graph: Graph; gradients: Map<Value, Value> } {
  if (!prepared || task === 'features')
    throw parameterError('gradients', 'The model predicts no classes, so it has no loss.', ADVICE);
  const logits = prepared.graph.outputs[0].name;
  try {
    const { builder, gradients } = differentiate(
      prepared.graph,
      (forward) => {
        const topClass = forward.op('ArgMax', [logits], { axis: -1 });
        return crossEntropy(forward, logits, topClass, 'sum');
      },
      layers.flatMap(productsOf).map(({ output }) => output),
      checkpoint.path,
    );
    return { graph: builder.graph, gradients };
  } catch (error) {
    throw error instanceof InputError ? parameterError('gradients', error.problem, ADVICE) : error;
  }
}
