// P: one range for each activation, from percentiles on the float model, which never changes afterwards.
import type { Batch } from '../../../../data/types';
import type { Value } from '../../../../graph/types';
import { sharesOf } from '../../../charts';
import { productsOf } from '../../../model/layers';
import type { Range } from '../../grid/grid';
import { valuesBetweenConvolutions } from '../../model/activations';
import type { Draft } from '../../model/draft';
import { gridOver } from '../../model/observer';
import { levelsChart } from '../charts';
import type { Assignment } from '../course';
import { observe, passOver, widthsOf, type Pass } from '../observing';
import { addSite, inputSites, thinnedValues, type SiteGrids, type Sites } from '../sites';
import type { CalibrationParameters } from './index';
import { Quantile } from './quantile';

const MOST_PASSES = 3;
const VALUES_DRAWN = 1 << 12;

/** The input of every layer, and what convolutions and the sums between them hand on. */
export function sitesOf(assignment: Assignment): Sites {
  const sites = inputSites(assignment.layers);
  for (const [value, readers] of valuesBetweenConvolutions(assignment, assignment.layers))
    for (const reader of readers) addSite(sites, value, reader);
  return sites;
}

/** Each end is found to within a tenth of the step that the range gives with these bits. */
export async function percentileRanges(
  extremes: Map<Value, Range>,
  pass: Pass,
  gamma: number,
  widthOf: (value: Value) => number,
): Promise<Map<Value, Range>> {
  const ends = new Map(
    [...extremes].map(([value, range]) => [
      value,
      [1 - gamma, gamma].map((share) => new Quantile(range, share)),
    ]),
  );
  const rangeOf = ([low, high]: Quantile[]): Range => [low.range[0], high.range[1]];
  for (let round = 0; round < MOST_PASSES && gamma < 1; round++) {
    const open = new Map(
      [...ends].map(([value, both]) => {
        const { scale } = gridOver(rangeOf(both), widthOf(value));
        return [value, both.filter(({ width }) => width > scale / 10)];
      }),
    );
    const all = [...open.values()].flat();
    if (all.length === 0) break;
    await pass((value, data) => open.get(value)?.forEach((end) => end.see(data)));
    for (const end of all) end.closeIn();
  }
  // A tensor that is nearly all zeros would be left with no range at all.
  const isEmpty = ([low, high]: Quantile[]): boolean => high.range[0] <= 0 && low.range[1] >= 0;
  return new Map(
    [...ends].map(([value, both]) => [
      value,
      (isEmpty(both) && extremes.get(value)) || rangeOf(both),
    ]),
  );
}

/** Returns the sites' grids, and puts those of the outputs, and a chart for each layer, into the draft. */
export async function fixRanges(
  assignment: Assignment,
  draft: Draft,
  sites: Sites,
  batches: Batch[],
  { gamma, output_bits: outputBits }: CalibrationParameters,
): Promise<SiteGrids> {
  const outputs = assignment.graph.outputs.flatMap(({ name, type }) =>
    type === 'float32' ? name : [],
  );
  const pass = passOver(draft, 'float', batches, [...new Set([...sites.keys(), ...outputs])]);
  const drawn = new Map([...sites.keys()].map((value): [Value, Float32Array[]] => [value, []]));
  const observers = await observe(assignment, (see) =>
    pass((value, data) => {
      drawn.get(value)?.push(thinnedValues(data, VALUES_DRAWN).slice());
      see(value, data);
    }),
  );
  const extremesOf = (value: Value): Range => observers.get(value)?.range ?? [0, 0];
  const widthOf = widthsOf(assignment);
  const ranges = await percentileRanges(
    new Map([...sites.keys()].map((x) => [x, extremesOf(x)])),
    pass,
    gamma,
    widthOf,
  );
  const grids = new Map(
    [...ranges].map(([value, range]) => [value, gridOver(range, widthOf(value))]),
  );
  for (const output of outputs) draft.outputs.set(output, gridOver(extremesOf(output), outputBits));

  const cuts = assignment.layers.flatMap((layer) =>
    productsOf(layer)
      .slice(0, 1)
      .flatMap(({ input }) => {
        const [grid, widest] = [grids.get(input), gridOver(extremesOf(input), widthOf(input))];
        if (!grid) return [];
        const points = sharesOf(drawn.get(input) ?? [], ...extremesOf(input), 60);
        const levels = [
          { label: 'Percentile levels', grid },
          { label: 'Min-max levels', grid: widest },
        ];
        const chart = levelsChart(
          `The input of ${layer.module}`,
          [{ label: 'Values', points }],
          levels,
        );
        draft.layerCharts.set(layer.name, [chart]);
        return { chart, share: grid.scale / widest.scale };
      }),
  );
  draft.charts.push(
    ...cuts
      .sort((a, b) => a.share - b.share)
      .slice(0, 1)
      .map(({ chart }) => ({ ...chart, title: `Cut most: ${chart.title.replace('The', 'the')}` })),
  );
  return grids;
}
