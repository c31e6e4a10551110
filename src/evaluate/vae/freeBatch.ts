// An export often fixes its batch size, and a decoder has to take many draws for each example.
import { GraphBuilder } from '../../graph/builder';
import type { Graph } from '../../graph/types';
import { descendantsOf } from '../../graph/wiring';

/** What Reshape takes for a size that follows from the others, and for one that stays. */
const [INFERRED, KEPT] = [-1, 0];

/** For a graph with one input. The size is taken out of that, and out of each Reshape. */
export function withFreeBatch(graph: Graph): Graph {
  const [input] = graph.inputs;
  const [fixed, ...sizes] = input.shape ?? [];
  if (typeof fixed !== 'number') return graph;
  const builder = new GraphBuilder({
    ...graph,
    inputs: [{ ...input, shape: ['batch', ...sizes] }],
  });
  const varying = descendantsOf(graph.nodes, [input.name]);
  const nodes = graph.nodes.map((node) => {
    const [source, target] = node.inputs;
    const stated = node.op === 'Reshape' && varying.has(source) && graph.constants.get(target);
    const [first, ...rest] = stated ? Array.from(stated.data as BigInt64Array, Number) : [];
    if (first !== fixed) return node;
    const freed = builder.ints([rest.includes(INFERRED) ? KEPT : INFERRED, ...rest]);
    return { ...node, inputs: [source, freed], attributes: {} };
  });
  return { ...builder.graph, nodes };
}
