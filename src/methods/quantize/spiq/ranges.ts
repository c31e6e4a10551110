// The interval of each channel of a layer's input: from BatchNorm, or else measured on examples.
import { readPreprocessor } from '../../../data/images/preprocessor';
import { intOf } from '../../../graph/attributes';
import type { Port, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import type { Layer, Use } from '../../model/types';
import type { Draft } from '../model/draft';
import { evenlyOver, type Interval } from './intervals';
import { Propagation, type Known } from './propagate';

/** By the output of each use whose input is known, an interval per input channel. */
export type InputRanges = Map<Value, Interval[]>;

function inputCountOf({ shape, axis }: Layer, { node }: Use): number {
  return axis === 0 ? shape[1] * (intOf(node, 'group') ?? 1) : shape[0];
}

/** What the bytes 0 and 255 become, for each colour or for all. */
function pixelRanges({ model: { checkpoint }, warnings }: Draft): Interval[] {
  const { path, folder, config } = checkpoint;
  try {
    const preprocessor = readPreprocessor({ path, folders: [folder], config });
    if (!preprocessor) return [];
    const { scale, mean, std } = preprocessor;
    return Array.from({ length: Math.max(mean.length, std.length) }, (_, at) => {
      const [centre, spread] = [mean[at % mean.length], std[at % std.length]];
      return { low: -centre / spread, high: (255 * scale - centre) / spread };
    });
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    warnings.push(`The range of the model's input is unknown. ${error.message}`);
    return [];
  }
}

function knownInput(draft: Draft, { type, shape }: Port, given?: Interval): Known | undefined {
  if (!type.startsWith('float')) return undefined;
  const ranges = given ? [given] : shape?.length === 4 ? pixelRanges(draft) : [];
  if (ranges.length === 0) return undefined;
  const [count, flat] = [shape?.[1], shape?.length === 2];
  if (count === ranges.length) return { channels: ranges.map(evenlyOver), flat, pooled: flat };
  const all = evenlyOver({
    low: Math.min(...ranges.map(({ low }) => low)),
    high: Math.max(...ranges.map(({ high }) => high)),
  });
  return typeof count === 'number'
    ? { channels: Array.from({ length: count }, () => all), flat, pooled: flat }
    : { channels: [all], flat, repeated: true };
}

export function rangesFromBatchNorm(
  draft: Draft,
  layers: Layer[],
  lambda: number,
  inputRange?: Interval,
): InputRanges {
  const { unfolded: graph = draft.graph, checkpoint } = draft.model;
  const inputs = new Map<Value, Known>();
  for (const port of graph.inputs) {
    const known = knownInput(draft, port, inputRange);
    if (known) inputs.set(port.name, known);
  }
  const propagation = new Propagation(graph, checkpoint, inputs, lambda);
  const ranges: InputRanges = new Map();
  for (const layer of layers) {
    for (const use of productsOf(layer)) {
      const known = propagation.of(use.input);
      if (!known) continue;
      const { channels, flat } = known;
      // A MatMul reads the last axis, which is that of the channels only in a flat value.
      const isAlike = channels.every((channel) => channel === channels[0]);
      const run = inputCountOf(layer, use) / channels.length;
      if (use.node.op === 'MatMul' && !flat && !isAlike) continue;
      if (!Number.isInteger(run) && !isAlike) continue;
      ranges.set(
        use.output,
        Array.from({ length: inputCountOf(layer, use) }, (_, at) => channels[Math.floor(at / run)]),
      );
    }
  }
  return ranges;
}

/** A channel that stays at zero on the examples may not on others, so it gets the median range. */
function withIdleChannelsFilled(ranges: Interval[]): Interval[] {
  const width = ({ low, high }: Interval): number => high - low;
  const live = ranges.filter((range) => width(range) !== 0).sort((a, b) => width(a) - width(b));
  return ranges.map((range) => (width(range) === 0 ? (live[live.length >> 1] ?? range) : range));
}

export async function rangesFromExamples(draft: Draft, layers: Layer[]): Promise<InputRanges> {
  const watched = layers.flatMap((layer) =>
    productsOf(layer).map((use) => ({
      use,
      ranges: Array.from({ length: inputCountOf(layer, use) }, () => ({ low: 0, high: 0 })),
    })),
  );
  const meter = new ProgressMeter('Calibrating', draft.examples.length, draft.context.onProgress);
  const inputs = [...new Set(watched.map(({ use }) => use.input))];
  await draft.stepper('float').peek(inputs, (found) => {
    for (const { use, ranges } of watched) {
      const { shape, data } = found[use.input];
      const values = data as Float32Array;
      const inner = use.node.op === 'MatMul' ? 1 : values.length / shape[0] / ranges.length;
      for (let at = 0; at < values.length;) {
        for (const range of ranges) {
          let { low, high } = range;
          for (const end = at + inner; at < end; at++) {
            low = Math.min(low, values[at]);
            high = Math.max(high, values[at]);
          }
          range.low = low;
          range.high = high;
        }
      }
    }
    meter.advance(1);
  });
  return new Map(watched.map(({ use, ranges }) => [use.output, withIdleChannelsFilled(ranges)]));
}
