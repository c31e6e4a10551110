// A piece of the draft as a graph to train: its rounding is simulated, and gradients pass through it.
import { floatTensor, GraphBuilder, intTensor } from '../../../graph/builder';
import { differentiable } from '../../../graph/autodiff';
import type { Feeds, Graph, Value, Weights } from '../../../graph/types';
import { fakeQuantize, maskFor } from '../../../train/quantizers';
import type { Draft } from '../model/draft';
import { rewrite } from '../model/rewrite';
import type { PlannedLayer } from '../model/types';
import type { SiteGrids } from './sites';

/** A step is learned as its logarithm, so that no update takes it below 0 and one rate suits all. */
const logStepName = (value: Value): Value => `step~${value}`;

const [FLIPS, OFFSETS] = ['drop~flips', 'drop~offsets'];

export interface Studies {
  /** The activations whose steps are parameters. The draft's other grids stay as they are. */
  learnedSteps?: Iterable<Value>;
  /** Each of those quantizers passes over a random half of the elements. It takes `Drops`' feeds. */
  drops?: boolean;
  /** Layers whose weights the graph computes, from parameters that `weightsOf` declares. */
  computed?: PlannedLayer[];
  weightsOf?(builder: GraphBuilder, layer: PlannedLayer): Value;
}

export function studentOf(
  draft: Draft,
  piece: Graph,
  { learnedSteps = [], drops, computed = [], weightsOf }: Studies,
): Graph {
  const learned = [...learnedSteps];
  const start = new GraphBuilder(differentiable(piece, draft.model.checkpoint.path));
  if (drops) {
    start.input(FLIPS, 'float32', ['flips']);
    start.input(OFFSETS, 'int64', ['sites', 1]);
  }
  const builder = new GraphBuilder(
    rewrite(start.graph, draft, {
      round(into, value, { scale, low, high }) {
        const place = learned.indexOf(value);
        if (place < 0) return fakeQuantize(into, value, { step: into.float(scale), low, high });
        const step = into.op('Exp', [into.weight(logStepName(value), [])]);
        const mask = drops
          ? maskFor(into, value, FLIPS, into.op('Gather', [OFFSETS, into.int(place)]))
          : undefined;
        return fakeQuantize(into, value, { step, low, high, mask });
      },
    }),
  );
  const { nodes, weights } = builder.graph;
  const body = nodes.splice(0);
  for (const layer of weightsOf ? computed : []) {
    weights.delete(layer.name);
    const inputs = [weightsOf?.(builder, layer) ?? '', builder.ints(layer.shape)];
    nodes.push({ op: 'Reshape', inputs, outputs: [layer.name], attributes: {} });
  }
  nodes.push(...body);
  return builder.graph;
}

export function logSteps(grids: SiteGrids): Weights {
  return new Map(
    [...grids].map(([value, { scale }]) => [logStepName(value), Float32Array.of(Math.log(scale))]),
  );
}

export function withLearnedSteps(grids: SiteGrids, weights: Weights): SiteGrids {
  return new Map(
    [...grids].map(([value, grid]) => {
      const logStep = weights.get(logStepName(value))?.[0];
      return [
        value,
        logStep === undefined ? grid : { ...grid, scale: Math.fround(Math.exp(logStep)) },
      ];
    }),
  );
}

/** Coin flips for every step, as windows on one table: drawing each anew would cost more than the step. */
export class Drops {
  private readonly flips: Float32Array;

  /** `largest` is the size of the largest tensor that is masked. */
  constructor(
    private readonly largest: number,
    private readonly random: () => number,
  ) {
    this.flips = new Float32Array(2 * largest).map(() => Number(random() < 0.5));
  }

  /** For a student with that many learned steps. */
  feeds(sites: number): Feeds {
    const offsets = Array.from({ length: sites }, () => this.offset());
    return { [FLIPS]: floatTensor(this.flips), [OFFSETS]: intTensor(offsets, [sites, 1]) };
  }

  /** Each element from one of the two, at random. */
  mix(one: Float32Array, other: Float32Array): Float32Array {
    const flips = this.flips.subarray(this.offset());
    const mixed = new Float32Array(one.length);
    for (let at = 0; at < one.length; at++) mixed[at] = one[at] + flips[at] * (other[at] - one[at]);
    return mixed;
  }

  private offset(): number {
    return Math.floor(this.random() * this.largest);
  }
}
