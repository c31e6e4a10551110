// Pictures in batches, in the size and the layout that a model takes.
import { isRecord } from '../../checkpoint/files';
import { elementCount } from '../../compute/dtypes';
import type { Feeds, HostTensor, Port } from '../../graph/types';
import { checkLimit, LIMITS } from '../../checkpoint/limits';
import { InputError } from '../../protocol/errors';
import { formatShape } from '../../protocol/format';
import { evenGrouping, groups, labelsOfGroup } from '../batching';
import { classNamesOf } from '../labels';
import { countIn, isCount } from '../settings';
import { fixedSize, takesFloats, tensorFor } from '../tensors';
import { portFor } from '../text/inputs';
import type { Dataset, Reading } from '../types';
import { readPreprocessor, square, type Preprocessor } from './preprocessor';
import { greyed, resized } from './resize';
import type { Picture, PictureSet, Size } from './types';

interface Layout {
  channels: number;
  channelsLast: boolean;
  /** As far as the input fixes it. */
  size: Partial<Size>;
}

/** DETR's, which tells pixels from padding. */
const isPixelMask = ({ name }: Port): boolean => name === 'pixel_mask';

/** The model's one input, if pictures can feed it. */
export function picturePort({ path, target }: Reading): Port {
  const [port] = target.inputs;
  const takesText = portFor('ids', target) !== undefined;
  const rank = port?.shape?.length ?? 4;
  if (!takesText && target.inputs.slice(1).every(isPixelMask) && rank >= 2 && rank <= 4)
    return port;
  throw new InputError(
    path,
    `These are images, and ${target.path} takes ${target.inputs.map(({ name }) => `"${name}"`).join(', ')}.`,
    takesText
      ? 'Give it a JSONL, CSV, TSV or text file.'
      : 'Give it an .npz or .safetensors file with an array for each input.',
  );
}

function layoutOf({ target: { path, config } }: Reading, port: Port): Layout {
  const [, a, b, c] = [0, 1, 2, 3].map((axis) => fixedSize(port, axis));
  const isChannels = (size?: number): size is number => size === 1 || size === 3;
  const rank = port.shape?.length ?? 4;
  if (rank === 3) return { channels: 1, channelsLast: false, size: { height: a, width: b } };
  if (rank === 2) {
    // A flat input, as a perceptron has, is taken for a square.
    const channels = [1, 3].find((count) => isCount(Math.sqrt((a ?? 0) / count)));
    if (a && channels)
      return { channels, channelsLast: false, size: square(Math.sqrt(a / channels)) };
  } else if (!isChannels(a) && isChannels(c)) {
    return { channels: c, channelsLast: true, size: { height: a, width: b } };
  } else {
    const timmSize = isRecord(config?.pretrained_cfg)
      ? config.pretrained_cfg.input_size
      : undefined;
    const channels = a ?? countIn(config, 'num_channels') ?? [timmSize].flat().find(isCount) ?? 3;
    if (isChannels(channels))
      return { channels, channelsLast: false, size: { height: b, width: c } };
  }
  throw new InputError(
    path,
    `Its input "${port.name}" (${port.shape?.join(' × ')}) is not a grey or RGB image.`,
    'Give it an .npz or .safetensors file with an array for that input.',
  );
}

function shown({ height, width }: Size): string {
  return formatShape([height, width]);
}

/** The model's preprocessor with its gaps filled, so that every picture comes out in one size. */
async function planOf(
  reading: Reading,
  port: Port,
  layout: Layout,
  pictures: PictureSet,
): Promise<Preprocessor & { crop: Size }> {
  const { target, notes } = reading;
  const given = readPreprocessor(target);
  const plan = given ?? {
    source: target.path,
    filter: 'bilinear',
    scale: 1 / 255,
    mean: [0],
    std: [1],
  };
  let { resize, crop } = plan;
  const { width, height } = layout.size;
  // Boxes are shares of the whole image, so nothing is cropped.
  if (target.task === 'detection') {
    resize = width && height ? { width, height } : resize;
    crop = undefined;
  } else if (typeof resize === 'number' && !crop) {
    crop = square(resize);
    notes.push(
      `The preprocessor keeps each image's proportions; here its central ${shown(crop)} is used.`,
    );
  }
  crop ??= typeof resize === 'number' ? square(resize) : resize;
  if (!crop) {
    const side = countIn(target.config, 'image_size');
    const natural = side ? square(side) : await pictures.read(0);
    resize = crop = {
      width: layout.size.width ?? natural.width,
      height: layout.size.height ?? natural.height,
    };
    const range = takesFloats(port) ? 'scaled to 0..1' : 'left as bytes';
    notes.push(
      given
        ? `The preprocessor sets no size, so images are brought to ${shown(crop)}.`
        : `The model has no preprocessor_config.json, so images are resized to ${shown(crop)} and ${range}.`,
    );
  }
  checkLimit(
    plan.source,
    Math.max(
      crop.width,
      crop.height,
      ...(typeof resize === 'object' ? [resize.width, resize.height] : [resize ?? 0]),
    ),
    LIMITS.imageSide,
  );
  const taken = {
    width: layout.size.width ?? crop.width,
    height: layout.size.height ?? crop.height,
  };
  if (shown(taken) !== shown(crop))
    throw new InputError(
      plan.source,
      `It makes images of ${shown(crop)}, and the model takes ${shown(taken)}.`,
      'Correct its size.',
    );
  if (
    [plan.mean, plan.std].some(
      (values) => new Set(values).size > 1 && values.length !== layout.channels,
    )
  )
    throw new InputError(
      plan.source,
      `Its mean and std do not fit a model with ${layout.channels}-channel images.`,
      'Give one value for each channel.',
    );
  // An integer input takes the bytes themselves, less 128 if it is a signed byte.
  const bytes = { scale: 1, mean: [port.type === 'int8' ? 128 : 0], std: [1] };
  return { ...plan, ...(!takesFloats(port) && bytes), resize, crop };
}

function sizeAfter(resize: Preprocessor['resize'], { width, height }: Size): Size {
  if (typeof resize !== 'number') return resize ?? { width, height };
  const scaled = (side: number): number => Math.floor((resize * side) / Math.min(width, height));
  return { width: scaled(width), height: scaled(height) };
}

/** As transformers sizes a detector's images. */
function sizeWithin(shorter: number, { width, height }: Size, longest: number): Size {
  const least = Math.min(width, height);
  const side = Math.min(shorter, (longest * least) / Math.max(width, height));
  const scaled = (own: number): number =>
    Math.max(1, own === least ? Math.round(side) : Math.floor((side * own) / least));
  return { width: scaled(width), height: scaled(height) };
}

function margin(spare: number, roundsToEven = false): number {
  return (spare >> 1) + Number(roundsToEven && spare % 4 === 3);
}

/** Looks each byte up in its channel's table. A grey picture feeds every channel. */
function writePixels(
  { data, stride }: Picture,
  tables: Float32Array[],
  channelsLast: boolean,
  out: Float32Array,
): void {
  const pixels = out.length / tables.length;
  const step = channelsLast ? tables.length : 1;
  tables.forEach((table, channel) => {
    let from = stride < 3 ? 0 : channel;
    let to = channelsLast ? channel : channel * pixels;
    for (let pixel = 0; pixel < pixels; pixel++, from += stride, to += step)
      out[to] = table[data[from]];
  });
}

export async function imageDataset(reading: Reading, pictures: PictureSet): Promise<Dataset> {
  const { path, target, notes } = reading;
  const { files, size, labels, describe } = pictures;
  const port = picturePort(reading);
  const layout = layoutOf(reading, port);
  const { channels, channelsLast } = layout;
  const { resize, longest, crop, roundsToEven, filter, scale, mean, std } = await planOf(
    reading,
    port,
    layout,
    pictures,
  );
  const tables = Array.from({ length: channels }, (_, channel) =>
    new Float32Array(256).map(
      (_, byte) => (byte * scale - (mean[channel] ?? mean[0])) / (std[channel] ?? std[0]),
    ),
  );
  const keepsProportions = target.task === 'detection' && typeof resize === 'number';

  function shapeOf({ height, width }: Size): number[] {
    const sides = [height, width];
    const shapes = [
      [channels * height * width],
      sides,
      channelsLast ? [...sides, channels] : [channels, ...sides],
    ];
    return shapes[(port.shape?.length ?? 4) - 2];
  }

  function masksFor(rows: number, { height, width }: Size): Feeds {
    const maskOf = (mask: Port): HostTensor => {
      const shape = [rows, fixedSize(mask, 1) ?? height, fixedSize(mask, 2) ?? width];
      return tensorFor(mask, shape, new Uint8Array(elementCount(shape)).fill(1));
    };
    return Object.fromEntries(target.inputs.slice(1).map((mask) => [mask.name, maskOf(mask)]));
  }

  async function prepared(index: number): Promise<Picture> {
    const picture = await pictures.read(index);
    if (keepsProportions) {
      const own = sizeWithin(resize, picture, Math.min(longest ?? Infinity, LIMITS.imageSide.most));
      return resized(
        channels === 1 ? greyed(picture) : picture,
        own,
        { ...own, left: 0, top: 0 },
        filter,
      );
    }
    const whole = sizeAfter(resize, picture);
    if (whole.width < crop.width || whole.height < crop.height)
      throw new InputError(
        path,
        `${describe(index)} comes to ${shown(whole)}, less than the ${shown(crop)} that the preprocessor crops.`,
        'Use larger images, or set do_resize and size in its config.',
      );
    const [left, top] = [whole.width - crop.width, whole.height - crop.height].map((spare) =>
      margin(spare, roundsToEven),
    );
    return resized(
      channels === 1 ? greyed(picture) : picture,
      whole,
      { ...crop, left, top },
      filter,
    );
  }

  const named = classNamesOf(target);
  return {
    path,
    files,
    size,
    labelled: labels !== undefined,
    objects: pictures.objects,
    picture: pictures.read,
    classNames: named.length > 0 ? named : (pictures.classNames ?? []),
    notes,
    describe,
    async *batches(indices, most) {
      const grouping = evenGrouping(elementCount(shapeOf(crop)));
      for (const group of groups(target, grouping, indices, keepsProportions ? 1 : most)) {
        const first = await prepared(group.indices[0]);
        const [shape, elements] = [shapeOf(first), elementCount(shapeOf(first))];
        const values = new Float32Array(group.rows.length * elements);
        for (const [row, index] of group.indices.entries())
          writePixels(
            row === 0 ? first : await prepared(index),
            tables,
            channelsLast,
            values.subarray(row * elements, (row + 1) * elements),
          );
        yield {
          indices: group.indices,
          feeds: {
            [port.name]: tensorFor(port, [group.rows.length, ...shape], values),
            ...masksFor(group.rows.length, first),
          },
          labels: labels && labelsOfGroup(group, 1, (index) => [labels[index]]),
        };
      }
    },
  };
}
