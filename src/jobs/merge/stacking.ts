// A model taken apart into what comes before its layers, the layers and what comes after.
import { groupBy } from '../../analysis/modules';
import { inputEmbedding, matchTensors } from '../../checkpoint/names';
import { OUTPUT_HEAD } from '../../checkpoint/tying';
import type { Checkpoint, ModelConfig, Tensor } from '../../checkpoint/types';
import { InputError } from '../../protocol/errors';
import { formatList, formatShape } from '../../protocol/format';
import { layerPlaces } from './layers';

const BEFORE_LAYERS =
  /embed(?!_out)|(^|\.)(wte|wpe|shared|cls_token|mask_token|project_in|norm_pre|stem)(\.|$)/;
const LAYER_COUNT_KEYS = ['num_hidden_layers', 'n_layer', 'n_layers', 'num_layers', 'num_layer'];

/** Lists of the numbers of some layers, as opposed to those with an entry for each. */
const LAYER_NUMBERS =
  /^(moe|mlp_only|cross_attention)_layers$|_(layer_indices|layer_ids|attn_idxs)$/;

export interface StackedModel {
  checkpoint: Checkpoint;
  /** The name up to a layer's number. */
  stack: string;
  /** The tensors outside the layers go by the template's names. */
  before: Tensor[];
  after: Tensor[];
  /** Each layer's tensors, by the rest of their names. */
  layers: Map<string, Tensor>[];
}

export function renamed(tensor: Tensor, name: string): Tensor {
  return { ...tensor, name, modulePath: name };
}

export function takeApart(checkpoint: Checkpoint, template: Checkpoint): StackedModel {
  const { path, format, tensors } = checkpoint;
  if (format !== 'safetensors')
    throw new InputError(
      path,
      'An ONNX graph fixes its layers, so slices cannot restack them.',
      'Use safetensors models.',
    );
  const places = layerPlaces(tensors);
  const stacks = [...new Set([...places.values()].map(({ stack }) => stack))];
  if (stacks.length !== 1)
    throw new InputError(
      path,
      stacks.length === 0
        ? 'It has no numbered layers to take slices of.'
        : `It has several stacks of layers (${formatList(stacks.map((stack) => `${stack}*`))}), and a slice cannot say which it means.`,
      'Merge the whole models, with filters and gradients for their parts.',
    );
  const byIndex = groupBy(places, ([, { index }]) => index);
  const layers = Array.from({ length: byIndex.size }, (_, index) => {
    const layer = byIndex.get(index);
    if (!layer) throw new InputError(path, `It lacks layer ${index}.`, 'Use a complete model.');
    return new Map(layer.map(([tensor, { inside }]) => [inside, tensor]));
  });
  const names = new Map(
    [...matchTensors(template, checkpoint)].map(([ours, theirs]) => [theirs, ours.name]),
  );
  const outside = tensors
    .filter((tensor) => !places.has(tensor))
    .map((tensor) => renamed(tensor, names.get(tensor) ?? tensor.name));
  return {
    checkpoint,
    stack: stacks[0],
    before: outside.filter(({ name }) => BEFORE_LAYERS.test(name)),
    after: outside.filter(({ name }) => !BEFORE_LAYERS.test(name)),
    layers,
  };
}

/** Layers that are only stacked never meet in a merge, which would otherwise show that they do not fit. */
export function checkStackable({ checkpoint, layers }: StackedModel, template: StackedModel): void {
  const fail = (difference: string): never => {
    throw new InputError(
      checkpoint.path,
      `Its layers do not fit those of ${template.checkpoint.path}: ${difference}.`,
      'Take slices of models of one architecture and width.',
    );
  };
  const [ours, theirs] = [template.checkpoint, checkpoint].map(({ config }) => config?.model_type);
  const known = template.layers.flatMap((layer) => [...layer]);
  const shapes = groupBy(known, ([inside]) => inside);
  for (const [inside, { name, shape }] of layers.flatMap((layer) => [...layer])) {
    const expected = shapes.get(inside)?.map(([, tensor]) => formatShape(tensor.shape));
    if (expected && !expected.includes(formatShape(shape)))
      fail(`${name} is ${formatShape(shape)}, not ${expected[0]}`);
    if (!expected && name.endsWith('.weight') && ours !== theirs)
      fail(`${name} has no counterpart`);
  }
}

export function outputHead({ after }: StackedModel): Tensor | undefined {
  return after.find(({ name }) => OUTPUT_HEAD.test(name));
}

/** A model with a tied head lends its embedding. */
export function afterWithHead(model: StackedModel, head: string | undefined): Tensor[] {
  const embedding = inputEmbedding(model.checkpoint);
  return head === undefined || !embedding || outputHead(model)
    ? model.after
    : [...model.after, renamed(embedding, head)];
}

/** The layer count, and the lists that have an entry per layer, for layers taken from these places. */
export function restackedConfig(
  { checkpoint: { config = {} }, layers }: StackedModel,
  origins: { model: StackedModel; index: number }[],
): ModelConfig {
  const counts = LAYER_COUNT_KEYS.filter((key) => config[key] === layers.length);
  const lists = Object.entries(config).flatMap(([key, list]): (readonly [string, unknown[]])[] => {
    if (!Array.isArray(list)) return [];
    if (LAYER_NUMBERS.test(key)) {
      const numbers = origins.flatMap(({ model, index }, layer) =>
        [model.checkpoint.config?.[key] ?? list].flat().includes(index) ? layer : [],
      );
      return [[key, numbers] as const];
    }
    if (list.length !== layers.length || !/layer|pattern/.test(key)) return [];
    const entries = origins.map(({ model, index }): unknown => {
      const own = model.checkpoint.config?.[key];
      return Array.isArray(own) && own.length === model.layers.length
        ? own[index]
        : list[index % list.length];
    });
    return [[key, entries] as const];
  });
  return Object.fromEntries([...counts.map((key) => [key, origins.length] as const), ...lists] as [
    string,
    unknown,
  ][]);
}
