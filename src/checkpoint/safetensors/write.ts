import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { dtypeInfo } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { createWithHoles, storedBytes, type Sinks } from '../layout';
import type { TensorShape } from '../types';
import { LENGTH_BYTES, METADATA_KEY } from './header';

export const WEIGHTS_FILE = 'model.safetensors';
export const INDEX_FILE = 'model.safetensors.index.json';

export function layOutSafetensors(
  path: string,
  tensors: TensorShape[],
  metadata: Map<string, string>,
): Sinks {
  // Widest first, after a header padded to 8 bytes, leaves every tensor aligned for memory mapping.
  const ordered = tensors.toSorted((a, b) => dtypeInfo(b.dtype).bits - dtypeInfo(a.dtype).bits);
  const fields: [string, unknown][] = [
    [METADATA_KEY, { format: 'pt', ...Object.fromEntries(metadata) }],
  ];
  const starts: number[] = [];
  let end = 0;
  for (const tensor of ordered) {
    starts.push(end);
    const offsets = [end, (end += storedBytes(tensor))];
    fields.push([tensor.name, { dtype: tensor.dtype, shape: tensor.shape, data_offsets: offsets }]);
  }
  const json = Buffer.from(JSON.stringify(Object.fromEntries(fields)));
  const header = Buffer.alloc(LENGTH_BYTES + Math.ceil(json.length / 8) * 8, ' ');
  header.writeBigUInt64LE(BigInt(header.length - LENGTH_BYTES));
  json.copy(header, LENGTH_BYTES);
  createWithHoles(path, header.length + end, [[0, header]]);
  return new Map(
    ordered.map(({ name, dtype }, index) => [
      name,
      { path, dtype, offset: header.length + starts[index] },
    ]),
  );
}

export function shardsOf<Tensor extends TensorShape>(
  tensors: Tensor[],
  shardBytes: number,
): Tensor[][] {
  const shards: Tensor[][] = [[]];
  let filled = 0;
  for (const tensor of tensors) {
    if (filled > 0 && filled + storedBytes(tensor) > shardBytes) {
      shards.push([]);
      filled = 0;
    }
    shards[shards.length - 1].push(tensor);
    filled += storedBytes(tensor);
  }
  return shards;
}

/** One file if the tensors fit in `shardBytes`, else numbered shards and their index. */
export function layOutShards(
  folder: string,
  tensors: TensorShape[],
  metadata: Map<string, string>,
  shardBytes: number,
): Sinks {
  const shards = shardsOf(tensors, shardBytes);
  if (shards.length === 1) return layOutSafetensors(join(folder, WEIGHTS_FILE), tensors, metadata);

  const numbered = (value: number): string => String(value).padStart(5, '0');
  const files = shards.map(
    (_, index) => `model-${numbered(index + 1)}-of-${numbered(shards.length)}.safetensors`,
  );
  const index = {
    metadata: { total_size: sum(tensors.map(storedBytes)) },
    weight_map: Object.fromEntries(
      shards.flatMap((shard, at) => shard.map(({ name }) => [name, files[at]])),
    ),
  };
  writeFileSync(join(folder, INDEX_FILE), `${JSON.stringify(index, null, 2)}\n`);
  return new Map(
    shards.flatMap((shard, at) => [...layOutSafetensors(join(folder, files[at]), shard, metadata)]),
  );
}
