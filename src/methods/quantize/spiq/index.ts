// SPIQ: a fixed scale per input channel, read from BatchNorm and moved into the layer's weights.
import { intOf } from '../../../graph/attributes';
import { InputError } from '../../../protocol/errors';
import { formatList, plural } from '../../../protocol/format';
import { productsOf } from '../../model/layers';
import type { Layer, Model } from '../../model/types';
import { parameterError } from '../../parameters';
import { defineQuantize } from '../define';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import { bitsWon, bitsWonChart, rangesChart } from './charts';
import type { Interval } from './intervals';
import type { InputRanges } from './ranges';

interface Parameters {
  activation_bits: number;
  format?: string;
  scales: 'channel' | 'static' | 'dynamic';
  lambda?: number;
  signed: boolean;
  ranges?: 'batch_norm' | 'examples';
  input_range?: string;
}

/** A dead channel's range, as a share of the widest. */
const LEAST_REACH = 1e-6;
const RISKY_WEIGHT_BITS = 4;
/** The Mul that applies a layer's input factors, and their record in the metadata. */
const FACTOR_NODE_BYTES = 120;

function hasBatchNorm({ unfolded }: Model): boolean {
  return unfolded?.nodes.some(({ op }) => op === 'BatchNormalization') ?? false;
}

function measuresRanges(model: Model, { scales, ranges }: Parameters): boolean {
  return scales !== 'dynamic' && (ranges ? ranges === 'examples' : !hasBatchNorm(model));
}

function inputRangeOf({ input_range: text }: Parameters): Interval | undefined {
  if (text === undefined) return undefined;
  const ends = text.split(',').map((end) => (end.trim() ? Math.fround(Number(end)) : NaN));
  if (ends.length === 2 && ends.every(Number.isFinite) && ends[0] < ends[1])
    return { low: ends[0], high: ends[1] };
  throw parameterError(
    'input_range',
    `"${text}" is not allowed.`,
    'Give the lowest and the highest value, such as -1,1.',
  );
}

/** Whether every reader of the weights multiplies by them alike, so that all can take scaled inputs. */
function canTakeScales(layer: Layer, ranges: InputRanges): boolean {
  const { uses, readElsewhere } = layer;
  const groups = new Set(uses.map(({ node }) => intOf(node, 'group') ?? 1));
  return !readElsewhere && groups.size === 1 && uses.every(({ output }) => ranges.has(output));
}

/** Per channel, the largest magnitude in any of the layer's inputs. */
function reachesOf(inputs: Interval[][]): number[] {
  const reaches = inputs[0].map((_, at) =>
    inputs.reduce((most, input) => {
      const { low, high } = input[at % input.length];
      return Math.max(most, -low, high);
    }, 0),
  );
  const widest = reaches.reduce((a, b) => Math.max(a, b));
  return reaches.map((reach) => (widest === 0 ? 1 : Math.max(reach, LEAST_REACH * widest)));
}

/** An input that is never negative would waste half of a signed grid. */
function codesFor(inputs: Interval[][], { activation_bits: bits, signed }: Parameters): Interval {
  const isPositive = inputs.length > 0 && inputs.flat().every(({ low }) => low >= 0);
  const top = 2 ** (bits - 1) - 1;
  return isPositive && !signed ? { low: 0, high: 2 ** bits - 1 } : { low: -top, high: top };
}

function quantizeInputs(
  draft: Draft,
  layers: PlannedLayer[],
  ranges: InputRanges,
  parameters: Parameters,
): void {
  const [inFloat, withOneScale]: string[][] = [[], []];
  const won: [string, number][] = [];
  for (const layer of layers) {
    const products = productsOf(layer);
    const known = products.filter(({ output }) => ranges.has(output));
    const inputs = known.map(({ output }) => ranges.get(output) ?? []);
    if (parameters.scales === 'dynamic' && products.length > 0) {
      const codes = codesFor(known.length === products.length ? inputs : [], parameters);
      for (const { output } of products)
        draft.inputs.set(output, { scale: 1, ...codes, perExample: true });
      continue;
    }
    if (known.length < Math.max(1, products.length)) inFloat.push(layer.module);
    if (known.length === 0) continue;

    const [reaches, codes] = [reachesOf(inputs), codesFor(inputs, parameters)];
    const scales = Float32Array.from(reaches, (reach) => reach / codes.high);
    if (!scales.every((scale) => Number.isFinite(scale) && Number.isFinite(Math.fround(1 / scale))))
      throw new InputError(
        draft.model.checkpoint.path,
        `The input of ${layer.module} has a range that is NaN or beyond float32.`,
        'Check the BatchNorm before it or the data, or keep that layer.',
      );
    const perChannel = parameters.scales === 'channel' && canTakeScales(layer, ranges);
    const quantizer = perChannel
      ? { ...codes, scale: 1, factors: draft.moveScalesIntoWeights(layer, scales) }
      : { ...codes, scale: scales.reduce((a, b) => Math.max(a, b)) };
    for (const { output } of known) draft.inputs.set(output, quantizer);
    if (reaches.length > 1) draft.layerCharts.set(layer.name, [rangesChart(reaches)]);
    if (perChannel) won.push([layer.module, bitsWon(reaches)]);
    else if (parameters.scales === 'channel') withOneScale.push(layer.module);
  }

  if (won.length > 0) draft.charts.push(bitsWonChart(won));
  if (inFloat.length > 0)
    draft.warnings.push(
      `The input of ${plural(inFloat.length, 'layer')} stays in float, since no range reaches it: ${formatList(inFloat)}. ` +
        "Set input_range for the model's own input, or ranges=examples with data.",
    );
  if (withOneScale.length > 0)
    draft.notes.push(
      `One scale for the whole input, since the weights are also read in another way: ${formatList(withOneScale)}.`,
    );
}

export const spiq = defineQuantize<Parameters>({
  id: 'spiq',
  title: 'Static per-channel inputs',
  purpose:
    "Quantizes activations without data: each input channel gets a scale from its BatchNorm, which moves into the layer's weights.",
  citation: 'Yvinec et al., "SPIQ: Data-Free Per-Channel Static Input Quantization"',
  needs: { activations: true },
  addedBytes: ({ name, shape, axis, uses }) => {
    const inputs =
      shape[axis === 0 ? 1 : 0] * (uses.length > 0 ? (intOf(uses[0].node, 'group') ?? 1) : 0);
    return 4 * inputs + 3 * name.length + FACTOR_NODE_BYTES;
  },
  parameters: [
    {
      name: 'scales',
      help: "An input's scales: one per channel, or as baselines one for all channels, fixed or found for each example at run time.",
      type: 'text',
      choices: ['channel', 'static', 'dynamic'],
      default: 'channel',
    },
    {
      name: 'lambda',
      help: "The standard deviations that a channel's range spans on each side. By default as many as activation_bits.",
      type: 'number',
      above: 0,
      max: 100,
      slider: { min: 2, max: 12, step: 0.5 },
    },
    {
      name: 'signed',
      help: 'Use signed codes even for inputs that are never negative, as the paper does.',
      type: 'boolean',
      default: false,
    },
    {
      name: 'ranges',
      help: 'Where ranges come from. By default BatchNorm, or the examples if the graph has none.',
      type: 'text',
      choices: ['batch_norm', 'examples'],
    },
    {
      name: 'input_range',
      help: "The range of the model's input, such as -1,1. By default it follows from the image preprocessor.",
      type: 'text',
    },
  ],
  defaults: { activation_bits: 8 },
  fixed: { granularity: 'channel', symmetric: true },

  usesExamples(model, parameters) {
    if (!measuresRanges(model, parameters)) return undefined;
    return parameters.ranges
      ? 'ranges=examples measures the ranges on them'
      : 'the graph has no BatchNorm to read ranges from: it never had one, or its export folded them';
  },

  check(model, _, parameters) {
    const { format = 'qdq', ranges, scales } = parameters;
    if (format !== 'qdq')
      throw parameterError(
        'format',
        `The format ${format} cannot hold the input scales of spiq.`,
        'Choose the format qdq.',
      );
    if (ranges === 'batch_norm' && scales !== 'dynamic' && !hasBatchNorm(model))
      throw new InputError(
        'Method "spiq"',
        'The graph has no BatchNorm to read ranges from.',
        'Export the model without folding them, or leave ranges unset and give data.',
      );
    inputRangeOf(parameters);
  },

  async run(draft, layers, parameters) {
    const { rangesFromBatchNorm, rangesFromExamples } = await import('./ranges');
    const { activation_bits: bits, lambda = bits, scales } = parameters;
    const isMeasured = measuresRanges(draft.model, parameters);
    const ranges = isMeasured
      ? await rangesFromExamples(draft, layers)
      : rangesFromBatchNorm(draft, layers, lambda, inputRangeOf(parameters));
    quantizeInputs(draft, layers, ranges, parameters);

    if (scales !== 'dynamic')
      draft.notes.push(
        isMeasured
          ? "Input ranges are each channel's extremes on the examples. This is Weightsmith's extension: SPIQ itself reads them from BatchNorm."
          : `Input ranges come from BatchNorm and span ${lambda} standard deviations.`,
      );
    if (scales !== 'channel') return;
    draft.notes.push(
      'onnxruntime convolves in integers only where the output has one scale, so it runs these convolutions in float: the accuracy is that of integers, the speed is not.',
    );
    const narrow = layers.filter(
      ({ name, settings }) => settings.bits <= RISKY_WEIGHT_BITS && draft.changed.has(name),
    );
    if (narrow.length > 0)
      draft.warnings.push(
        `At ${RISKY_WEIGHT_BITS} bits or fewer, the weights that read a narrow input channel can round to zero once they hold its scale. Compare with scales=static: ${formatList(narrow.map(({ module }) => module))}.`,
      );
  },
});
