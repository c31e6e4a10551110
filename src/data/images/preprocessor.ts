// How a model wants its images prepared, from transformers' or timm's settings.
import { join } from 'node:path';
import { isRecord, readJsonObject } from '../../checkpoint/files';
import { InputError } from '../../protocol/errors';
import { countIn, folderWith, isCount, type Settings } from '../settings';
import type { DataTarget } from '../types';
import { FILTERS, type Filter } from './resize';
import type { Size } from './types';

export interface Preprocessor {
  /** The file that says so. */
  source: string;
  /** A size, or the length of the shorter side. */
  resize?: Size | number;
  /** The most that the longer side may come to. */
  longest?: number;
  /** From the centre. */
  crop?: Size;
  /** torchvision rounds half a pixel of margin to even, and transformers down. */
  roundsToEven?: boolean;
  filter: Filter;
  /** A byte becomes (byte * scale - mean) / std. */
  scale: number;
  mean: number[];
  std: number[];
}

const PREPROCESSOR_FILE = 'preprocessor_config.json';
const IMAGENET = { image_mean: [0.485, 0.456, 0.406], image_std: [0.229, 0.224, 0.225] };
const CLIP = {
  image_mean: [0.48145466, 0.4578275, 0.40821073],
  image_std: [0.26862954, 0.26130258, 0.27577711],
};
const VIT = { size: 224, resample: 2, image_mean: 0.5, image_std: 0.5, rescale_factor: 1 / 255 };
/** From this size on, ConvNeXt's processor squashes the image and does not crop it. */
const CONVNEXT_SQUASHES = 384;

/** What each kind of processor assumes where its file is silent. */
const DEFAULTS: [RegExp, Settings][] = [
  [
    /^(convnext|resnet|regnet|cvt)/i,
    { size: 384, resample: 3, crop_pct: 224 / 256, byShorterSide: true },
  ],
  [
    /^(clip|bit)/i,
    { ...CLIP, resample: 3, do_center_crop: true, crop_size: 224, byShorterSide: true },
  ],
  [
    /^((conditional|deformable)_?)?detr|^yolos/i,
    { ...IMAGENET, size: 800, max_size: 1333, byShorterSide: true },
  ],
  [/^mobilenet/i, { size: 256, do_center_crop: true, crop_size: 224, byShorterSide: true }],
  [/^(deit|beit)/i, { size: 256, resample: 3, do_center_crop: true, crop_size: 224 }],
];

function invalid(source: string, key: string, value: unknown): InputError {
  return new InputError(
    source,
    `Its ${key} (${JSON.stringify(value)}) is not one that Weightsmith can follow.`,
    'Correct it, or prepare the images yourself and save them as an .npz file.',
  );
}

export function square(side: number): Size {
  return { width: side, height: side };
}

function sizeIn(source: string, settings: Settings, key: string): Size {
  const value = settings[key];
  if (isCount(value)) return square(value);
  const sides: unknown[] = isRecord(value) ? [value.height, value.width] : [value].flat();
  const [height, width] = sides.slice(-2);
  if (isCount(height) && isCount(width)) return { height, width };
  throw invalid(source, key, value);
}

function numbersIn(source: string, settings: Settings, key: string, positive = true): number[] {
  const values = [settings[key]].flat();
  const isValid = (value: unknown): value is number =>
    Number.isFinite(value) && (!positive || Number(value) > 0);
  if (values.length > 0 && values.every(isValid)) return values;
  throw invalid(source, key, settings[key]);
}

function filterIn(source: string, settings: Settings, key: string): Filter {
  const filter = FILTERS.find((name, number) => settings[key] === name || settings[key] === number);
  if (filter) return filter;
  throw invalid(source, key, settings[key]);
}

function cropShare(source: string, settings: Settings): number {
  const [share] = numbersIn(source, settings, 'crop_pct');
  if (share > 1) throw invalid(source, 'crop_pct', share);
  return share;
}

function withoutNulls(settings: Settings): Settings {
  return Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== null));
}

function ofTransformers(source: string, modelType: unknown): Preprocessor {
  const given = withoutNulls(readJsonObject(source));
  const kind = String(given.image_processor_type ?? given.feature_extractor_type ?? modelType);
  const settings: Settings = {
    ...VIT,
    ...DEFAULTS.find(([pattern]) => pattern.test(kind))?.[1],
    ...given,
  };
  const { size, do_normalize: normalizes = true } = settings;
  const shorter = isRecord(size) ? size.shortest_edge : settings.byShorterSide && size;
  let resize: Preprocessor['resize'];
  let crop = settings.do_center_crop ? sizeIn(source, settings, 'crop_size') : undefined;
  if (settings.do_resize !== false)
    resize = isCount(shorter) ? shorter : sizeIn(source, settings, 'size');
  if (typeof resize === 'number' && settings.crop_pct !== undefined && !crop) {
    crop = square(resize);
    resize = resize < CONVNEXT_SQUASHES ? Math.floor(resize / cropShare(source, settings)) : crop;
  }
  return {
    source,
    resize,
    longest: [isRecord(size) ? size.longest_edge : settings.max_size].find(isCount),
    crop,
    filter: filterIn(source, settings, 'resample'),
    scale: settings.do_rescale === false ? 1 : numbersIn(source, settings, 'rescale_factor')[0],
    mean: normalizes ? numbersIn(source, settings, 'image_mean', false) : [0],
    std: normalizes ? numbersIn(source, settings, 'image_std') : [1],
  };
}

function ofTimm(source: string, given: Settings): Preprocessor {
  const settings: Settings = {
    input_size: 224,
    crop_pct: 0.875,
    interpolation: 'bicubic',
    mean: IMAGENET.image_mean,
    std: IMAGENET.image_std,
    crop_mode: 'center',
    ...withoutNulls(given),
  };
  const { crop_mode: mode } = settings;
  if (mode !== 'center' && mode !== 'squash') throw invalid(source, 'crop_mode', mode);
  const crop = sizeIn(source, settings, 'input_size');
  const [width, height] = [crop.width, crop.height].map((side) =>
    Math.floor(side / cropShare(source, settings)),
  );
  return {
    source,
    resize: mode === 'squash' ? { width, height } : Math.max(width, height),
    crop,
    roundsToEven: true,
    filter: filterIn(source, settings, 'interpolation'),
    scale: 1 / 255,
    mean: numbersIn(source, settings, 'mean', false),
    std: numbersIn(source, settings, 'std'),
  };
}

/** The size of a model's images, if its files say. */
export function declaredSize(
  target: Pick<DataTarget, 'path' | 'folders' | 'config'>,
): Size | undefined {
  const { crop, resize } = readPreprocessor(target) ?? {};
  const size = crop ?? resize ?? countIn(target.config, 'image_size');
  return typeof size === 'number' ? square(size) : size;
}

export function readPreprocessor({
  path,
  folders,
  config,
}: Pick<DataTarget, 'path' | 'folders' | 'config'>): Preprocessor | undefined {
  if (isRecord(config?.pretrained_cfg)) return ofTimm(path, config.pretrained_cfg);
  const folder = folderWith(folders, PREPROCESSOR_FILE);
  return folder === undefined
    ? undefined
    : ofTransformers(join(folder, PREPROCESSOR_FILE), config?.model_type);
}
