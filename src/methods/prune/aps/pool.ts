// The weights that all candidate networks draw on, which start from the checkpoint's.
import { groupBy } from '../../../analysis/modules';
import { selectFrom, type Selection } from '../../../checkpoint/narrowing';
import { elementCount } from '../../../compute/dtypes';
import { innerProduct, rowOf } from '../../../compute/linalg';
import { allOf, sum } from '../../../compute/numbers';
import { gaussians } from '../../../compute/random';
import { parametersOf } from '../../../graph/autodiff';
import { floatTensor } from '../../../graph/builder';
import type { Feeds, Graph, Value, Weights } from '../../../graph/types';
import type { Channels, Kept, Place } from '../../model/channels';
import type { Ledger } from '../../training/ledger';
import { valuesIn } from '../../training/trainee';
import type { ApsParameters } from './index';
import { disjoint, firstOf, nested, type Bases } from './sharing';
import type { Choice, Dimension } from './space';

type Sharing = ApsParameters['sharing'];
/** Kernels are `shared` as the variant says. Biases and norms have a set of their `own` for each candidate. */
type Side = 'shared' | 'own';

/** Along an axis: one group's channels, of `each` elements. Those of a group that cannot be narrowed have no basis. */
export interface Section {
  size: number;
  poolWidth: number;
  each: number;
  basis?: { dimension: number; side: Side };
}

/** A weight of the model with its axes of channels. */
export interface Pooled {
  name: Value;
  shape: number[];
  poolShape: number[];
  axes: { axis: number; sections: Section[] }[];
}

export const basisName = (dimension: number, side: Side): Value => `basis~${side}~${dimension}`;

/** Under ordinal sharing, nothing beyond the widest candidate would ever be read. */
function poolWidthOf({ candidates }: Dimension, side: Side, sharing: Sharing): number {
  return side === 'shared' && sharing === 'ordinal' ? Math.max(...candidates) : sum(candidates);
}

export function pooledIn(
  graph: Graph,
  channels: Channels,
  dimensions: Dimension[],
  sharing: Sharing,
): Pooled[] {
  const sectionsOf = ({ runs, role }: Place): Section[] =>
    runs.map(({ group, each }) => {
      const dimension = dimensions.findIndex((one) => one.group === group);
      if (dimension < 0) return { size: group.size, poolWidth: group.size, each };
      const side = role === 'other' ? 'own' : 'shared';
      return {
        size: group.size,
        poolWidth: poolWidthOf(dimensions[dimension], side, sharing),
        each,
        basis: { dimension, side },
      };
    });
  const places = channels.places.filter(
    ({ value, role }) => graph.weights.has(value) && role !== 'statistic',
  );
  return [...groupBy(places, ({ value }) => value)].map(([name, own]) => {
    const shape = graph.weights.get(name) ?? [];
    const axes = own
      .map((place) => ({ axis: place.axis, sections: sectionsOf(place) }))
      .sort((a, b) => a.axis - b.axis);
    const poolShape = [...shape];
    for (const { axis, sections } of axes)
      poolShape[axis] = sum(sections.map(({ poolWidth, each }) => poolWidth * each));
    return { name, shape, poolShape, axes };
  });
}

/** The size of the noise outside the checkpoint's block, as a share of its weights' size. */
const NOISE = 0.01;
const NOWHERE = -1;

export class Pool {
  /** All that is trained: the pools, and the weights that have no channels to lose. */
  readonly weights: Weights;
  readonly bases: Record<Side, Bases>[];

  /** `rankings` has each dimension's channels, the largest first. A candidate keeps the first of them. */
  constructor(
    readonly pooled: Pooled[],
    private readonly dimensions: Dimension[],
    private readonly rankings: number[][],
    private readonly sharing: Sharing,
    { graph, weights, random }: { graph: Graph; weights: Weights; random: () => number },
    ledger: Ledger,
  ) {
    const start = new Map(parametersOf(graph).map((name) => [name, valuesIn(weights, name)]));
    for (const each of pooled)
      start.set(each.name, this.filled(each, valuesIn(weights, each.name), random));
    this.weights = ledger.adopt('pool', start);
    this.bases = dimensions.map((dimension, at) => {
      const { candidates } = dimension;
      const shared =
        sharing === 'independent'
          ? disjoint(candidates)
          : nested(candidates, poolWidthOf(dimension, 'shared', sharing));
      ledger.arrays.set(`bases:${at}`, shared.vectors.data);
      return { shared, own: disjoint(candidates) };
    });
  }

  keptBy(choice: Choice): Kept {
    return new Map(
      this.dimensions.map(({ group, candidates }, at) => [
        group,
        this.rankings[at].slice(0, candidates[choice[at]]).sort((a, b) => a - b),
      ]),
    );
  }

  /**
   * The transposes of the chosen P and Q, with a row for each of the original's channels. Those that
   * go have zeros, so that the full graph computes what the narrow one would, and one session serves all.
   */
  basesFor(choice: Choice): Feeds {
    const feeds: Feeds = {};
    for (const [at, { group, candidates }] of this.dimensions.entries())
      for (const side of ['shared', 'own'] as const) {
        const { vectors } = this.bases[at][side];
        const rows = new Float32Array(group.size * vectors.columns);
        const first = firstOf(candidates, choice[at]);
        for (let rank = 0; rank < candidates[choice[at]]; rank++)
          rows.set(rowOf(vectors, first + rank), this.rankings[at][rank] * vectors.columns);
        feeds[basisName(at, side)] = floatTensor(rows, [group.size, vectors.columns]);
      }
    return feeds;
  }

  /** For each channel of the pool: the checkpoint's that it starts as. Candidates that share nothing each get a copy. */
  private originsOf({ size, poolWidth, basis }: Section): number[] {
    if (!basis) return allOf(size);
    const [{ candidates }, ranking] = [
      this.dimensions[basis.dimension],
      this.rankings[basis.dimension],
    ];
    if (basis.side === 'own' || this.sharing === 'independent')
      return candidates.flatMap((width) => ranking.slice(0, width));
    return allOf(poolWidth).map((at) => (at < Math.max(...candidates) ? ranking[at] : NOWHERE));
  }

  private filled(
    { shape, poolShape, axes }: Pooled,
    values: Float32Array,
    random: () => number,
  ): Float32Array {
    const selections = axes.map(({ axis, sections }): Selection => {
      const indices = sections.flatMap((section, at) => {
        const start = sum(sections.slice(0, at).map(({ size, each }) => size * each));
        return this.originsOf(section).flatMap((origin) =>
          allOf(section.each).map((within) =>
            origin === NOWHERE ? NOWHERE : start + origin * section.each + within,
          ),
        );
      });
      return [axis, indices];
    });
    const pool = selectFrom(
      values,
      shape,
      selections.map(([axis, indices]) => [axis, indices.map((at) => Math.max(at, 0))]),
    );
    const noise = gaussians(
      pool.length,
      random,
      NOISE * Math.sqrt(innerProduct(values, values) / values.length),
    );
    for (const [axis, indices] of selections) {
      const inner = elementCount(poolShape.slice(axis + 1));
      for (let at = 0; at < pool.length; at++)
        if (indices[Math.floor(at / inner) % indices.length] === NOWHERE) pool[at] = noise[at];
    }
    return pool;
  }
}
