// The smallest blocks: a residual unit or a lone layer, with the norm and the activation after it.
import { blockBetween, segmentsOf, type Block } from '../../../graph/cutting';
import type { Graph } from '../../../graph/types';
import { Wiring } from '../../../graph/wiring';

/** After these, an error no longer says what the layer's channels are off by. */
const REARRANGES = /Pool|Reduce|Reshape|Flatten|Gather|Slice|Transpose|Softmax|queeze|Resize|Arg/;

export function unitsOf(graph: Graph): Block[] {
  const [segments, wiring] = [segmentsOf(graph), new Wiring(graph)];
  return segments.flatMap(({ multiplies, input }, start) => {
    if (!multiplies) return [];
    const next = segments.findIndex(
      (segment, at) =>
        at > start &&
        (segment.multiplies || REARRANGES.test(wiring.producerOf(segment.output)?.op ?? '')),
    );
    return blockBetween(graph, input, segments[(next < 0 ? segments.length : next) - 1].output);
  });
}
