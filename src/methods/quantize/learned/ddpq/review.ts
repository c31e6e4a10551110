// The bits that the finished model gives each input, and the charts of that.
import { withoutCommonPrefix } from '../../../../analysis/modules';
import type { Matrix } from '../../../../compute/linalg';
import { allOf, joined, sum } from '../../../../compute/numbers';
import { classNamesOf } from '../../../../data/labels';
import type { Batch, Dataset } from '../../../../data/types';
import { spread } from '../../../../evaluate/samples';
import type { HostTensor } from '../../../../graph/types';
import type { Chart, HeatmapChart } from '../../../../protocol/charts';
import { formatNumber, formatPercent } from '../../../../protocol/format';
import { heatmap, sharesOf } from '../../../charts';
import { imagesChart } from '../../../pictures';
import { logitsOf, probabilitiesOf } from '../../../training/labels';
import type { Draft } from '../../model/draft';
import type { Assignment } from '../course';
import { Walk } from '../reconstruction';
import { imagesOf } from '../synthesis/album';
import type { Subject } from '../synthesis/subject';
import { entropyOf, similaritiesTo } from './labels';
import { WIDTHS_OUTPUT } from './model';
import type { Layout } from './wiring';

export interface Reviewed {
  index: number;
  /** Of the float model's answer. */
  entropy: number;
  widths: number[];
  /** The mean of those, weighted by each activation's work. */
  bits: number;
  /** Bit operations as a share of the fixed-width model's. */
  cost: number;
}

const MOST_SHOWN = 16;
const MOST_IMAGES = 24;

export async function reviewOf(
  draft: Draft,
  { dynamic, costs }: Layout,
  batches: Batch[],
): Promise<Reviewed[]> {
  const logits = logitsOf(draft.graph);
  const float = await new Walk(draft, 'float', batches, draft.model.prepared?.graph).peek([logits]);
  const chosen =
    dynamic.length > 0 ? await new Walk(draft, 'quantized', batches).peek([WIDTHS_OUTPUT]) : [];
  const rowOf = ({ shape: [, width], data }: HostTensor, row: number): number[] => [
    ...(data as Float32Array).subarray(row * width, (row + 1) * width),
  ];
  return batches.flatMap(({ indices }, at) => {
    const shares = probabilitiesOf(float[at][logits]);
    return indices.map((index, row) => {
      const widths = dynamic.length > 0 ? rowOf(chosen[at][WIDTHS_OUTPUT], row) : [];
      const spent = sum(widths.map((bits, site) => bits * costs.perBit[site]));
      return {
        index,
        widths,
        entropy: entropyOf(rowOf(shares, row)),
        bits: spent / sum(costs.perBit),
        cost: costs.fixed + spent,
      };
    });
  });
}

export function similarityChart(
  classifier: Matrix<Float32Array>,
  { settings }: Assignment,
): HeatmapChart {
  const names = classNamesOf({
    ...settings,
    task: 'classification',
    inputs: [],
    classCount: classifier.rows,
  });
  const shown = allOf(Math.min(classifier.rows, MOST_SHOWN));
  const axis: [string, string[]] = ['Class', shown.map((at) => names[at] ?? String(at))];
  return {
    ...heatmap({
      title: 'How alike the classes are',
      caption:
        'The cosine of their weights in the last layer. Confusing images lie between those that are alike.',
      rows: axis,
      columns: axis,
      values: shown.map((row) =>
        similaritiesTo(classifier, row, true)
          .slice(0, MOST_SHOWN)
          .map((x, at) => (at === row ? null : x)),
      ),
      domain: [-1, 1],
    }),
    diverging: true,
  };
}

/** `real` is absent without test data. */
export function reviewCharts(
  draft: Draft,
  { dynamic, selector }: Layout,
  made: Reviewed[],
  real?: Reviewed[],
): Chart[] {
  const sets = Object.entries({ 'Images it made': made, ...(real && { 'Test images': real }) });
  const most = Math.max(...sets.flatMap(([, each]) => each.map(({ entropy }) => entropy)));
  const difficulty = { label: "Entropy of the float model's answer", format: 'number' } as const;
  const spreadOut: Chart = {
    kind: 'curve',
    title: 'How hard the images are',
    x: difficulty,
    y: { label: 'Share', format: 'percent' },
    series: sets.map(([label, each]) => ({
      label,
      points: sharesOf([Float32Array.from(each, (x) => x.entropy)], 0, most, 20),
    })),
  };
  if (dynamic.length === 0) return [spreadOut];
  const [kind, all] = sets[sets.length - 1];
  const shown = spread(
    all.toSorted((a, b) => a.entropy - b.entropy),
    MOST_SHOWN,
  );
  const readers = dynamic.map(
    (value) =>
      draft.layers.find(({ uses }) => uses.some(({ input }) => input === value))?.module ?? value,
  );
  return [
    heatmap({
      title: 'Bits for each image',
      caption: `${kind}, from the easiest to the hardest.`,
      rows: ['Input of', withoutCommonPrefix(readers, 1)],
      columns: ['Image', shown.map(({ index }) => String(index + 1))],
      values: dynamic.map((_, site) => shown.map(({ widths }) => widths[site])),
      domain: [selector.candidates[0], selector.candidates[2]],
    }),
    {
      kind: 'curve',
      title: 'Cost against difficulty',
      caption: "Bit operations, as a share of the fixed-width model's.",
      x: difficulty,
      y: { label: 'Cost', format: 'percent' },
      series: [
        {
          label: kind,
          style: 'points',
          points: spread(all, 256).map(({ entropy, cost }) => [entropy, cost]),
        },
      ],
    },
    spreadOut,
  ];
}

export function difficultyChart(
  subject: Subject,
  images: Float32Array,
  reviewed: Reviewed[],
): Chart {
  const each = images.length / reviewed.length;
  const shown = spread(
    reviewed.toSorted((a, b) => a.entropy - b.entropy),
    MOST_IMAGES,
  );
  const pixels = joined(
    shown.map(({ index }) => images.subarray(index * each, (index + 1) * each)),
  );
  return imagesChart(
    'The images it made',
    'From the easiest to the most confusing.',
    imagesOf(subject, pixels),
  );
}

/** Says what the selector gives on average, and returns the report's figures. `test` is where the examples are from, if not made. */
export function noteWidths(
  draft: Draft,
  reviewed: Reviewed[],
  test?: Dataset,
): Record<string, unknown> {
  const [meanBits, meanCost] = (['bits', 'cost'] as const).map(
    (key) => sum(reviewed.map((x) => x[key])) / reviewed.length,
  );
  draft.notes.push(
    `On ${test ? 'the test examples' : 'its own images'} the selector gives ${formatNumber(meanBits)} bits on average, for ${formatPercent(meanCost)} of the fixed-width model's bit operations. The output "activation_bits" has each input's widths.`,
  );
  const inputs =
    test &&
    reviewed.map(({ index, widths, bits }) => ({ example: test.describe(index), widths, bits }));
  return { meanBits, meanCost, inputs };
}
