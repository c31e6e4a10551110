// Splits a merge among machines by the files of its output.
import { copyFileSync, linkSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { isFile } from '../../checkpoint/files';
import { storedBytes } from '../../checkpoint/layout';
import { shardsOf } from '../../checkpoint/safetensors/write';
import { sum } from '../../compute/numbers';
import type { Merged } from '../../methods/merge/tasks';
import type { Recipe } from '../../protocol/recipe';
import type { Share, Sharing } from '../writing';
import { layOutOutput, type OutputPlan } from './output';
import type { MergePlan } from './plan';
import { copyAll, streamMerge } from './stream';

export interface Adopted {
  /** Of the plan's tensors, in its order. */
  counts: Merged[];
  /** Puts the parts' files in place of the empty ones of a folder that is laid out. */
  fill(folder: string): void;
}

/** A link leaves the part as it is, should the last step have to be repeated. */
function linkOrCopy(from: string, to: string): void {
  if (!isFile(to) || statSync(to).size !== statSync(from).size)
    throw new Error(`The output has no place for ${from}.`);
  rmSync(to);
  try {
    linkSync(from, to);
  } catch {
    copyFileSync(from, to);
  }
}

/** Or why it cannot be split. */
export function mergeSharing(
  plan: MergePlan,
  output: OutputPlan,
  recipe: Recipe,
  onAdopted: (adopted: Adopted) => void,
): Sharing | string {
  if (output.kind !== 'folder' || plan.lineup.template.format === 'onnx')
    return 'its output is one file, and a merge is split by the shards of a safetensors folder';
  const shards = shardsOf(output.main, plan.options.shard_size);
  if (shards.length === 1) return 'its output is one shard; a smaller shard_size gives more';
  const ownOf = ({ index, count }: Share): OutputPlan['main'] =>
    shards.filter((_, at) => at % count === index).flat();
  return {
    pieces: shards.length,
    bytesOf: (share) => sum(ownOf(share).map(storedBytes)),
    async work(share, folder, context) {
      // Until they are written, the files of the other shares are holes that take no space.
      const { sinkOf, copies } = await layOutOutput(folder, plan, output, recipe);
      const names = new Set(ownOf(share).map(({ name }) => name));
      const files = new Set([...names].map((name) => sinkOf(name).path));
      for (const name of readdirSync(folder))
        if (!files.has(join(folder, name))) rmSync(join(folder, name), { recursive: true });
      const merged = plan.lineup.merged.filter(({ target }) => names.has(target.name));
      const counts = await streamMerge(plan, context, ({ target }) => sinkOf(target.name), merged);
      await copyAll(
        [...copies].filter(({ sink }) => files.has(sink.path)),
        context,
      );
      return new Map(merged.map(({ target }, at) => [target.name, counts[at]]));
    },
    adopt(parts) {
      const counts = new Map(parts.flatMap(({ facts }) => [...(facts as Map<string, Merged>)]));
      onAdopted({
        counts: plan.lineup.merged.map(({ target: { name } }) => {
          const own = counts.get(name);
          if (!own) throw new Error(`No part has merged "${name}".`);
          return own;
        }),
        fill(into) {
          for (const { folder } of parts)
            for (const name of readdirSync(folder).filter((each) => each.endsWith('.safetensors')))
              linkOrCopy(join(folder, name), join(into, name));
        },
      });
    },
  };
}
