// What is to go, in the same terms for single weights and for channels.
import type { Context } from '../../../compute/context';
import { addScaled } from '../../../compute/linalg';
import type { Weights } from '../../../graph/types';
import { applyMask } from '../../../train/optimisers';
import { Channels, type ChannelGroup, type Kept } from '../../model/channels';
import { widthOf } from '../../model/layout';
import type { Layer } from '../../model/types';
import type { Assignment, Course, Reworked } from '../../rework';
import { valuesIn } from '../../training/trainee';
import { maskCharts } from '../charts';
import { masksOf, outlookOf, targetsOf, widthsOf } from '../targets';
import type { CrossDistillParameters } from './index';
import { USUAL } from './index';
import {
  shrinkChannels,
  shrinkWeights,
  squaredNorms,
  stretchesOf,
  type Shrink,
  type Stretch,
} from './shrink';
import { asRows, gainsOf, sitesOf, type Site } from './site';

/** A network at its full widths, which is pruned in place. Only the weights that read a removed channel are zero. */
export interface Student {
  weights: Weights;
  kept: Kept;
}

export interface Goal {
  /** Those that lose weights or input channels, in the order they run. */
  layers: Layer[];
  /** Those of them that can be refitted. */
  sites: Site[];
  /** Those that lose channels. */
  groups: ChannelGroup[];
  /** The share of the multiply-adds that is left. */
  left: number;
  course: Pick<Course, 'onnx' | 'outlook' | 'notes'>;
  /** The share of a layer's weights that stays, where that differs from row to row. */
  densityOf?(site: Site): number;
  /** The original, with these layers pruned by magnitude alone. */
  start(original: Weights, unfitted: Layer[]): Student;
  shrinkOf(site: Site, student: Student): Shrink;
  /** `masks` are for fine-tuning. */
  finish(student: Student): { pruned: Reworked & { weights: Weights }; masks?: Weights };
}

function withMasks(original: Weights, masks: Iterable<[string, Float32Array]>): Weights {
  const weights = new Map(original);
  for (const [name, mask] of masks)
    weights.set(name, applyMask(valuesIn(original, name).slice(), mask));
  return weights;
}

function weightGoal(assignment: Assignment, parameters: CrossDistillParameters): Goal {
  const targets = targetsOf(assignment, parameters, USUAL.weights);
  const sparsityOf = ({ layer }: Site): number =>
    targets.find((each) => each.layer === layer)?.sparsity ?? 0;
  const layers = targets.map(({ layer }) => layer);
  return {
    layers,
    sites: sitesOf(assignment.graph, layers),
    groups: [],
    left: 1,
    course: { outlook: outlookOf(targets) },
    densityOf: (site) => 1 - sparsityOf(site),
    start: (original, unfitted) => ({
      weights: withMasks(
        original,
        masksOf(
          targets.filter(({ layer }) => unfitted.includes(layer)),
          original,
        ),
      ),
      kept: new Map(),
    }),
    shrinkOf: (site, { weights }) =>
      shrinkWeights(gainsOf(site, weights), sparsityOf(site), parameters.shrink === 'soft'),
    finish: ({ weights }) => ({
      pruned: { weights, charts: maskCharts(layers, ({ name }) => valuesIn(weights, name)) },
      masks:
        parameters.recovery_steps > 0
          ? new Map(
              layers.map(({ name }) => [name, valuesIn(weights, name).map((x) => Number(x !== 0))]),
            )
          : undefined,
    }),
  };
}

async function channelGoal(
  assignment: Assignment,
  parameters: CrossDistillParameters,
  context: Context,
): Promise<Goal> {
  const channels = await Channels.of(assignment, context);
  const all = widthsOf(assignment, channels, parameters, USUAL.channels);
  const widths = new Map([...all].filter(([{ size }, width]) => width < size));
  const stretchesIn = (layer: Layer): Stretch[] =>
    channels.places
      .filter(({ value, role }) => value === layer.name && role === 'inputs')
      .flatMap((place) => stretchesOf(place, widthOf(layer)))
      .filter(({ group }) => widths.has(group));
  const layers = assignment.layers.filter((layer) => stretchesIn(layer).length > 0);
  const sites = sitesOf(assignment.graph, layers);

  function readElsewhere(group: ChannelGroup, own: Site, weights: Weights): Float64Array {
    const data = new Float64Array(group.size);
    for (const site of sites) {
      const stretches = stretchesIn(site.layer).filter((each) => each.group === group);
      if (site === own || stretches.length === 0) continue;
      const rows = asRows(site.layer, valuesIn(weights, site.layer.name));
      addScaled({ data }, { data: squaredNorms(rows, gainsOf(site, weights), stretches, group) });
    }
    return data;
  }

  return {
    layers,
    sites,
    groups: [...widths.keys()],
    left: channels.multiplyAdds(widths) / channels.multiplyAdds(),
    course: {
      onnx: 'needed',
      outlook: { shapes: channels.shapes(widths) },
      notes: channels.notes(),
    },
    start(original, unfitted) {
      const fitted = layers.filter((layer) => !unfitted.includes(layer));
      const isReadBy = (readers: Layer[], group: ChannelGroup): boolean =>
        readers.flatMap(stretchesIn).some((each) => each.group === group);
      const settled = [...widths].filter(
        ([group]) => isReadBy(unfitted, group) || !isReadBy(fitted, group),
      );
      const kept = channels.largest(new Map(settled), original);
      const masks = [...channels.masks(kept, ['inputs'])].filter(([name]) =>
        unfitted.some((layer) => layer.name === name),
      );
      return { weights: withMasks(original, masks), kept };
    },
    shrinkOf(site, { weights, kept }) {
      const stretches = stretchesIn(site.layer);
      const elsewhere = new Map(
        stretches.map(({ group }) => [group, readElsewhere(group, site, weights)]),
      );
      return shrinkChannels(
        gainsOf(site, weights),
        { stretches, widths, settled: kept, elsewhere },
        parameters.shrink === 'soft',
      );
    },
    finish: ({ weights, kept }) => ({
      pruned: {
        weights: channels.slice(weights, kept),
        narrowing: channels.narrowing(kept),
        charts: maskCharts(layers, ({ name }) => valuesIn(weights, name)),
      },
    }),
  };
}

export async function goalOf(
  assignment: Assignment,
  parameters: CrossDistillParameters,
  context: Context,
): Promise<Goal> {
  return parameters.pattern === 'channels'
    ? channelGoal(assignment, parameters, context)
    : weightGoal(assignment, parameters);
}
