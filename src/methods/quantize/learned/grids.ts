// From what training leaves to the draft's grids, and through a stage's file on the way.
import type { Contents, Part } from '../../../checkpoint/parts';
import { decode, encode } from '../../../compute/codec';
import { allocateVector, floatsAt, vectorOf, withScratch } from '../../../compute/memory';
import type { Value, Weights } from '../../../graph/types';
import { floatsOf } from '../../../graph/weights';
import { entriesOf, weightsIn } from '../../learning';
import { productsOf, sourceIn } from '../../model/layers';
import { sourceOf, widthOf } from '../../model/layout';
import { readRows } from '../grid/bands';
import type { Grid } from '../grid/grid';
import type { Draft } from '../model/draft';
import type { ActivationGrid, PlannedLayer } from '../model/types';
import { putSiteGrids, type SiteGrids, type Sites } from './sites';

/** A weight is scale * (code - zero). Codes are in the order of the tensor. */
export interface Coded {
  codes: Float32Array;
  /** One for each channel, or one for all. */
  scales: Float32Array;
  zeros: Float32Array;
  /** Set where a weight is instead the level that its code names. */
  levels?: Float32Array;
}

/** What a stretch of training has settled. */
export interface Settled {
  layers: Map<Value, Coded>;
  activations: SiteGrids;
  /** Weights that stay in float, such as biases. */
  floats?: Weights;
}

/** The shape in which a value for each channel, or for all, broadcasts over `planesOf`. */
export function perChannel({ settings, channels }: PlannedLayer): number[] {
  return [settings.granularity === 'tensor' ? 1 : channels, 1];
}

export function planesOf({ outer, channels, inner }: PlannedLayer): number[] {
  return [outer, channels, inner];
}

/** For each weight in the order of the tensor, where its scale is. */
export function groupFinder({ settings, channels, inner }: PlannedLayer): (at: number) => number {
  return settings.granularity === 'tensor' ? () => 0 : (at) => Math.floor(at / inner) % channels;
}

/** The weights of each scale. */
export function groupsOf(layer: PlannedLayer, weights: Float32Array): Float32Array[] {
  if (layer.settings.granularity === 'tensor') return [weights];
  const [rows, width] = [readRows({ ...layer, source: sourceOf(weights) }), widthOf(layer)];
  return Array.from({ length: layer.channels }, (_, at) =>
    rows.subarray(at * width, (at + 1) * width),
  );
}

/** Adding this leaves a float32 no bits for a fraction. */
const ROUNDER = 1.5 * 2 ** 23;

/** Ties go to even, as in ONNX. For magnitudes under 2^22. */
export function nearest(value: number): number {
  return Math.fround(value + ROUNDER) - ROUNDER;
}

function storable(
  scales: Float32Array,
  { settings: { scaleType = 'F32' } }: PlannedLayer,
): Float32Array {
  return withScratch(() => {
    const [floats, stored] = [vectorOf([...scales]), allocateVector(scales.length)];
    encode(scaleType, stored, floats, scales.length);
    decode(scaleType, floats, stored, scales.length);
    return floatsAt(floats, scales.length).slice();
  });
}

/** Codes around 0, with one scale for the whole tensor. */
export function codedAround(
  { settings }: PlannedLayer,
  signed: Float32Array,
  scale: number,
): Coded {
  const zero = 2 ** (settings.bits - 1);
  return {
    codes: signed.map((code) => code + zero),
    scales: Float32Array.of(scale),
    zeros: Float32Array.of(zero),
  };
}

export function gridOf(layer: PlannedLayer, { codes, scales, zeros }: Coded): Grid {
  return {
    bits: layer.settings.bits,
    groupSize: widthOf(layer),
    scales: storable(scales, layer),
    zeros: Uint8Array.from(zeros),
    codes: new Uint8Array(readRows({ ...layer, source: sourceOf(codes) })),
  };
}

/** The file stores a bias in whole multiples of its products' step, so what follows learns from that. */
function roundBiases(draft: Draft, layer: PlannedLayer, { scales }: Grid, floats: Weights): void {
  for (const { output, node, bias: name } of productsOf(layer)) {
    const input = draft.inputs.get(output);
    if (!input || !name || !node.inputs[2]) continue;
    const bias = floats.get(name) ?? floatsOf(sourceIn(draft.model, name));
    const rounded = bias.map((value, at) => {
      const step = Math.fround(input.scale * scales[at % scales.length]);
      return Math.round(value / step) * step;
    });
    draft.setBias(name, rounded);
  }
}

export function settle(
  draft: Draft,
  sites: Sites,
  { layers, activations, floats = new Map() }: Settled,
): void {
  putSiteGrids(draft, sites, activations);
  for (const [name, values] of floats) draft.changed.set(name, sourceOf(values, name));
  for (const layer of draft.layers) {
    const coded = layers.get(layer.name);
    if (!coded) continue;
    const grid = gridOf(layer, coded);
    draft.grids.set(layer.name, grid);
    if (coded.levels) draft.levels.set(layer.name, coded.levels);
    else roundBiases(draft, layer, grid, floats);
  }
}

/** Gives these layers the grids and the biases that the file will have, where no training decides those. */
export async function settlePlainly(draft: Draft, layers: PlannedLayer[]): Promise<void> {
  const products = layers.filter((layer) => productsOf(layer).length > 0);
  await draft.settle(products);
  for (const layer of products) {
    const biases = layer.uses.flatMap(({ bias }) => bias ?? []);
    const grid = draft.grids.get(layer.name);
    if (grid) roundBiases(draft, layer, grid, draft.weights('quantized', biases));
  }
}

export interface Stored<Facts> {
  layers: Value[];
  floats: Value[];
  activations: [Value, ActivationGrid][];
  own: Facts;
}

const FIELDS = ['codes', 'scales', 'zeros'] as const;

export function stored<Facts>(
  { layers, activations, floats = new Map() }: Settled,
  own: Facts,
): Contents<Stored<Facts>> {
  const coded = [...layers].flatMap(([name, each]) =>
    FIELDS.map((field) => [`${field}:${name}`, each[field]] as const),
  );
  return {
    facts: {
      layers: [...layers.keys()],
      floats: [...floats.keys()],
      activations: [...activations],
      own,
    },
    entries: [...entriesOf(new Map(coded)), ...entriesOf(floats, 'float:')],
  };
}

export function restored(part: Part<Stored<unknown>>): Settled {
  const { layers, floats, activations } = part.facts;
  return {
    layers: new Map(
      layers.map((name) => {
        const [codes, scales, zeros] = FIELDS.map((field) => part.floats(`${field}:${name}`));
        return [name, { codes, scales, zeros }];
      }),
    ),
    activations: new Map(activations),
    floats: weightsIn(part, floats, 'float:'),
  };
}

export function joinSettled(all: Settled[]): Settled {
  return {
    layers: new Map(all.flatMap(({ layers }) => [...layers])),
    activations: new Map(all.flatMap(({ activations }) => [...activations])),
    floats: new Map(all.flatMap(({ floats = [] }) => [...floats])),
  };
}
