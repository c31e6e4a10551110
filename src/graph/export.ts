// A graph as an ONNX file, with room for its tensors.
import type { Sinks } from '../checkpoint/layout';
import { layOutModel } from '../checkpoint/onnx/write';
import type { TensorShape } from '../checkpoint/types';
import { modelOf } from './serialize';
import type { Graph } from './types';

/** The oldest that has the opset and the types, since runtimes refuse one newer than they know. */
function irVersionOf({ opset }: Graph, tensors: TensorShape[]): bigint {
  const hasNibbles = tensors.some(({ dtype }) => dtype === 'I4' || dtype === 'U4');
  return opset >= 25
    ? 13n
    : opset >= 24
      ? 12n
      : opset >= 23
        ? 11n
        : opset >= 21 || hasNibbles
          ? 10n
          : opset >= 19
            ? 9n
            : 8n;
}

/** `tensors` stand in for the graph's weights. Its constants are written at once. */
export function layOutGraph(
  path: string,
  graph: Graph,
  tensors: TensorShape[],
  metadata: Map<string, string>,
  inlineLimit?: number,
): Sinks {
  const model = modelOf({ ...graph, weights: new Map() }, () => undefined);
  Object.assign(model, { producerName: 'weightsmith', irVersion: irVersionOf(graph, tensors) });
  return layOutModel(path, model, tensors, metadata, inlineLimit);
}
