// WES: one scale and zero point per layer, and a power-of-two shift per output channel.
import { mapConcurrently, runOn } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { formatList } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import { defineQuantize } from '../define';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import { overlapChart, rangesChart } from './charts';
import { fitShifts, fitShiftsTask, gridOf, LARGEST_SHIFT } from './shifts';

/** Under 2^30, with room for a step's own rounding to float32. */
const LARGEST_BIAS = 2 ** 30 - 2 ** 8;

/** An int32 bias counts in the input's step times the channel's, which therefore cannot be too fine. */
function leastStepsOf(draft: Draft, { uses, channels }: PlannedLayer): Float64Array {
  const least = new Float64Array(channels);
  for (const use of uses) {
    // The bias of a MatMul is added by a node of its own, in float.
    const input = use.node.inputs[2] ? draft.inputs.get(use.output) : undefined;
    if (!input) continue;
    draft.biasOf(use)?.forEach((bias, channel) => {
      least[channel] = Math.max(least[channel], Math.abs(bias) / (input.scale * LARGEST_BIAS));
    });
  }
  return least;
}

function listChannels(layers: PlannedLayer[], channels: number[][]): string {
  return formatList(
    layers.flatMap(({ module }, index) =>
      channels[index].length > 0 ? `${module} (${formatList(channels[index].map(String))})` : [],
    ),
  );
}

export const wes = defineQuantize<{ search_shifts: boolean }>({
  id: 'wes',
  title: 'Weight equalizing shifts',
  purpose:
    'Stretches each channel by a power of two, so that one scale per layer suits them all. For depthwise networks on hardware that shifts.',
  citation: 'Oh et al., "Weight Equalizing Shift Scaler-Coupled Post-training Quantization"',
  needs: {},
  parameters: [
    {
      name: 'search_shifts',
      help: "Stretch channels to the range with the least squared error, not just to the widest channel's.",
      type: 'boolean',
      default: true,
    },
  ],
  defaults: { clip: 'mse', calibration: 'per_example' },
  fixed: { granularity: 'channel', symmetric: false },
  sharesZeroPoint: true,
  // Its record in the metadata: a digit per channel, the scale and the zero point.
  addedBytes: ({ channels }) => channels + 70,

  fit: (matrix, scheme, { search_shifts: search }) =>
    gridOf(fitShifts({ matrix, scheme, search }), matrix, scheme.bits),

  draw: (matrix, scheme, { search_shifts: search }) => [
    rangesChart(fitShifts({ matrix, scheme, search }), scheme),
  ],

  async run(draft, layers, { search_shifts: search }) {
    const total = sum(layers.map(({ shape }) => elementCount(shape)));
    const meter = new ProgressMeter('Choosing shifts', total, draft.context.onProgress);
    const fits = await mapConcurrently(draft.context, layers, async (layer, inner) => {
      const fitted = await runOn(inner, fitShiftsTask, {
        matrix: draft.matrixOf(layer),
        scheme: layer.settings,
        search,
        leastSteps: leastStepsOf(draft, layer),
      });
      meter.advance(elementCount(layer.shape));
      return fitted;
    });

    layers.forEach((layer, index) => {
      const { name, settings } = layer;
      const { scale, zero, shifts } = fits[index];
      const digits = Array.from(shifts, (shift) => shift.toString(16)).join('');
      draft.grids.set(name, gridOf(fits[index], draft.matrixOf(layer), settings.bits));
      draft.record(layer, { shifted: { scale, zero, shifts: digits } });
      draft.layerCharts.set(name, [rangesChart(fits[index], settings)]);
    });
    const modules = layers.map(({ module }) => module);
    draft.charts.push(overlapChart(modules, fits));

    const capped = listChannels(
      layers,
      fits.map(({ shifts }) => [...shifts.keys()].filter((at) => shifts[at] === LARGEST_SHIFT)),
    );
    const lowered = listChannels(
      layers,
      fits.map((fitted) => fitted.lowered),
    );
    if (capped) draft.notes.push(`Channels at the largest shift, ${LARGEST_SHIFT}: ${capped}.`);
    if (lowered)
      draft.notes.push(
        `Channels that are shifted less, so that their bias fits an int32 and their step the scales' type: ${lowered}.`,
      );
    draft.notes.push(
      'Stock formats have no shifts, so wes is stored with a scale per channel: no smaller than plain rounding per channel, and usually no more accurate. ' +
        "The gain needs hardware that shifts, for which the metadata holds each layer's scale, zero point and shifts.",
    );
  },
});
