// Safetensors outputs: the layout of compressed-tensors, or the rounded weights as floats.
import { storedBytes } from '../../../checkpoint/layout';
import { QUANTIZATION_CONFIG_KEY } from '../../../checkpoint/manifest';
import { layOutSafetensors, layOutShards } from '../../../checkpoint/safetensors/write';
import type { Checkpoint, TensorShape } from '../../../checkpoint/types';
import type { Dtype } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { bytesOf } from '../../../graph/elementTypes';
import { widthOf } from '../../../methods/model/layout';
import type { Layer, Model } from '../../../methods/model/types';
import type { Part } from '../../../methods/quantize/grid/store';
import type { PlannedLayer } from '../../../methods/quantize/model/types';
import { writeConfig } from '../../sideFiles';
import { compressionConfig, whyNotCompressed } from './compressedTensors';
import type { Carried, Writer } from './types';

/** A layer's record in the manifest, without the two mentions of its name. */
const RECORD_BYTES = 52;

/** With offsets as long as they can get. */
function headerBytes(tensors: TensorShape[]): number {
  const end = sum(tensors.map(storedBytes));
  return sum(
    tensors.map(
      ({ name, dtype, shape }) =>
        JSON.stringify([name, { dtype, shape, data_offsets: [end, end] }]).length - 1,
    ),
  );
}

function dtypeOf({ byName }: Checkpoint, { name }: Layer): Dtype {
  const dtype = byName.get(name)?.dtype;
  return dtype === 'F16' || dtype === 'BF16' || dtype === 'F64' ? dtype : 'F32';
}

export function floatPart(checkpoint: Checkpoint, layer: Layer): Part {
  const { name, shape, outer } = layer;
  return { name, dtype: dtypeOf(checkpoint, layer), shape, content: 'values', outer };
}

function packedParts({ name, channels, inner, settings }: PlannedLayer): Part[] {
  const { bits, granularity, group_size: groupSize, symmetric, scaleType = 'F32' } = settings;
  const words = (count: number): number => Math.ceil((count * bits) / 32);
  const groups = granularity === 'group' ? inner / groupSize : 1;
  const [single, packing] = [granularity === 'tensor', { bits, shift: 0 }];
  const zeros: Omit<Part, 'name' | 'content'> = single
    ? { dtype: 'I8', shape: [1], single, packing: { bits: 8, shift: -(2 ** (bits - 1)) } }
    : { dtype: 'I32', shape: [words(channels), groups], packing, packedDown: true };
  return [
    {
      name: `${name}_packed`,
      dtype: 'I32',
      shape: [channels, words(inner)],
      content: 'codes',
      packing,
      rowBytes: words(inner) * 4,
    },
    {
      name: `${name}_scale`,
      dtype: scaleType,
      shape: single ? [1] : [channels, groups],
      content: 'scales',
      single,
    },
    ...(symmetric ? [] : [{ ...zeros, name: `${name}_zero_point`, content: 'zeros' } as const]),
  ];
}

function shapeTensor({ name, shape }: Layer): Carried {
  const bytes = bytesOf({ data: BigInt64Array.from(shape, BigInt) });
  const described = { dtype: 'I64', count: shape.length } as const;
  return {
    name: `${name}_shape`,
    dtype: 'I64',
    shape: [shape.length],
    source: { tensor: name, path: '', ...described, storage: { bytes } },
  };
}

export function safetensorsWriter(
  model: Model,
  packed: boolean,
  isFolder: boolean,
  shardBytes: number,
): Writer {
  const { checkpoint } = model;
  const others = (layers: PlannedLayer[]): Checkpoint['tensors'] => {
    const names = new Set(layers.map(({ name }) => name));
    return checkpoint.tensors.filter(({ name }) => !names.has(name));
  };
  const partsOf = (layer: PlannedLayer): Part[] =>
    packed ? packedParts(layer) : [floatPart(checkpoint, layer)];
  return {
    partsOf,

    fit(layer, { granularity, group_size: size }, adjust) {
      const dtype = dtypeOf(checkpoint, layer);
      // For floats too, so that they are the values that the packed form gives.
      adjust({ scaleType: dtype === 'F64' ? 'F32' : dtype });
      if (!packed) return;
      const obstacle = whyNotCompressed(checkpoint, layer);
      if (obstacle) return adjust(null, obstacle);
      if (granularity === 'group' && widthOf(layer) % size !== 0)
        adjust(
          { granularity: 'channel' },
          `per channel, since groups of ${size} do not divide the width`,
        );
    },

    otherBytes(layers) {
      const shapes = packed ? layers.map(shapeTensor) : [];
      const entries = [...others(layers), ...shapes, ...layers.flatMap(partsOf)];
      return (
        sum([...others(layers), ...shapes].map(storedBytes)) +
        headerBytes(entries) +
        (packed && !isFolder
          ? JSON.stringify(JSON.stringify(compressionConfig(model, layers))).length
          : 0) +
        sum(layers.map(({ name }) => 2 * name.length + RECORD_BYTES))
      );
    },

    layOut({ path, metadata: given }, draft) {
      const { layers } = draft;
      const carried = [
        ...others(layers).map((tensor) => ({
          ...tensor,
          source: draft.changed.get(tensor.name) ?? tensor.source(),
        })),
        ...(packed ? layers.map(shapeTensor) : []),
      ];
      const config = packed && layers.length > 0 ? compressionConfig(model, layers) : undefined;
      const metadata = new Map([...checkpoint.metadata, ...given()]);
      if (config && isFolder) writeConfig(checkpoint, { quantization_config: config }, path);
      else if (config) metadata.set(QUANTIZATION_CONFIG_KEY, JSON.stringify(config));
      // A layer's tensors lie together, so that loaders find them in one shard.
      const tensors = [...carried, ...layers.flatMap(partsOf)].sort((a, b) =>
        a.name < b.name ? -1 : 1,
      );
      return {
        carried,
        sinks: isFolder
          ? layOutShards(path, tensors, metadata, shardBytes)
          : layOutSafetensors(path, tensors, metadata),
      };
    },
  };
}
