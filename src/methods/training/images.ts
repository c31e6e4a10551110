// What a model's images are like, as far as its graph and its settings say.
import { isRecord } from '../../checkpoint/files';
import { declaredSize, readPreprocessor, square } from '../../data/images/preprocessor';
import { countIn } from '../../data/settings';
import { fixedSize } from '../../data/tensors';
import type { Graph, Node } from '../../graph/types';
import { InputError } from '../../protocol/errors';
import type { Trainee } from './trainee';

export interface Pixels {
  /** What the pixels of its images are taken to have, per channel. */
  mean: number[];
  deviation: number[];
  /** Its preprocessing says so, by dividing by a data set's own deviation. */
  isStandardised: boolean;
}

export function takesImages({ inputs }: Graph): boolean {
  const [{ type, shape } = { type: '', shape: [] }, ...others] = inputs;
  return (
    others.length === 0 && type === 'float32' && shape?.length === 4 && !(Number(shape[1]) > 4)
  );
}

/** Of the bytes of photographs. */
const USUAL_PIXEL = { mean: 115, deviation: 58 };

/** Channels, height and width, as far as they are stated. */
export function declaredImage({ graph, settings }: Trainee, side?: number): (number | undefined)[] {
  const [port] = graph.inputs;
  const { config } = settings;
  const timmSize = isRecord(config?.pretrained_cfg) ? config.pretrained_cfg.input_size : undefined;
  const size = side === undefined ? declaredSize(settings) : square(side);
  return [
    fixedSize(port, 1) ?? countIn(config, 'num_channels') ?? (Number([timmSize].flat()[0]) || 3),
    fixedSize(port, 2) ?? size?.height,
    fixedSize(port, 3) ?? size?.width,
  ];
}

export function imageOf(trainee: Trainee, side?: number): number[] {
  const image = declaredImage(trainee, side);
  if (image.every((each) => each !== undefined)) return image;
  throw new InputError(
    trainee.path,
    'It does not say how large its images are.',
    'Set image_size, or put its preprocessor_config.json beside it.',
  );
}

export function pixelsOf({ settings }: Trainee, channels: number): Pixels {
  const { scale = 1 / 255, mean = [0], std = [1] } = readPreprocessor(settings) ?? {};
  const isStandardised = std.some((each) => each !== 0.5 && each !== 1);
  const each = (value: (mean: number, std: number) => number): number[] =>
    Array.from({ length: channels }, (_, at) => value(mean[at] ?? mean[0], std[at] ?? std[0]));
  return {
    isStandardised,
    mean: each((shift, by) => (isStandardised ? 0 : (USUAL_PIXEL.mean * scale - shift) / by)),
    deviation: each((_, by) => (isStandardised ? 1 : (USUAL_PIXEL.deviation * scale) / by)),
  };
}

export function normsOf({ nodes }: Graph): Node[] {
  return nodes.filter(({ op }) => op === 'BatchNormalization');
}
