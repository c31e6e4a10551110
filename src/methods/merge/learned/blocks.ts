// The blocks of the merged model that can be trained one at a time.
import { withoutCommonPrefix } from '../../../analysis/modules';
import { elementCount } from '../../../compute/dtypes';
import { parametersOf } from '../../../graph/autodiff';
import { cutIntoBlocks, withPorts, type Block } from '../../../graph/cutting';
import type { Value, Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { gradientGraph } from '../../../train/slopes';
import { readAll, type LateReader } from './activations';
import type { Lesson } from './lesson';

/** A block with its trained weights laid end to end in one vector. */
export class TrainableBlock {
  readonly size: number;
  private readonly counts: number[];

  constructor(
    readonly label: string,
    readonly block: Block,
    readonly names: Value[],
  ) {
    this.counts = names.map((name) => elementCount(block.piece.weights.get(name) ?? []));
    this.size = this.counts.reduce((total, count) => total + count, 0);
  }

  /** The parts of such a vector, which share its memory. */
  unpack(vector: Float32Array): Weights {
    let end = 0;
    return new Map(
      this.names.map((name, at) => [name, vector.subarray(end, (end += this.counts[at]))]),
    );
  }

  async pack(read: LateReader): Promise<Float32Array> {
    const vector = new Float32Array(this.size);
    for (const [name, part] of this.unpack(vector)) part.set(await read(name));
    return vector;
  }

  /** Its other weights, such as the statistics of batch norms. */
  readFrozen(read: LateReader): Promise<Weights> {
    const others = [...this.block.piece.weights.keys()].filter((x) => !this.names.includes(x));
    return readAll(others, read);
  }
}

function commonModule(paths: string[]): string {
  const parts = paths.map((path) => path.split('.').slice(0, -1));
  const first = parts[0].findIndex((part, at) => parts.some((other) => other[at] !== part));
  return (first > 0 ? parts[0].slice(0, first) : parts[0]).join('.');
}

/** Those of the first expert's graph. Refuses a model that has none, or lacks a gradient rule. */
export function trainableBlocks(
  { experts: [{ graph, path }], merged }: Lesson,
  options: { mlpOnly?: boolean } = {},
): TrainableBlock[] {
  const blocks = cutIntoBlocks(graph, options);
  const parameters = new Set(parametersOf(graph));
  const isOwnedBy = (block: Block, name: Value): boolean =>
    blocks.every((other) => other === block || !other.piece.weights.has(name));
  const found = blocks
    .map((block) => ({
      block,
      names: [...block.piece.weights.keys()].filter(
        (name) => merged.has(name) && parameters.has(name) && isOwnedBy(block, name),
      ),
    }))
    .filter(({ names }) => names.some((name) => Number(merged.get(name)?.shape.length) > 1));
  if (found.length === 0)
    throw new InputError(
      path,
      'Its graph cannot be cut into blocks that have weights of their own.',
      'Use a method that works on single layers, such as regmean.',
    );
  const modules = found.map(({ names }) =>
    commonModule(names.map((name) => merged.get(name)?.modulePath ?? name)),
  );
  const labels = withoutCommonPrefix(modules, 2);
  return found.map(({ block, names }, at) => {
    const objective = (): Value => block.output;
    gradientGraph({ path, graph: withPorts(block), objective, sources: [block.input, ...names] });
    const isClear = labels[at] && labels.indexOf(labels[at]) === labels.lastIndexOf(labels[at]);
    return new TrainableBlock(isClear ? labels[at] : `${labels[at]} #${at + 1}`, block, names);
  });
}
