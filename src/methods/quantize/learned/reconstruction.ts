// Block reconstruction: the float model and the draft go through the examples side by side, and
// each stretch of the draft is trained to give what the float one does.
import { rowsIn, rowWeights } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { parametersOf } from '../../../graph/autodiff';
import { withPorts, type Block } from '../../../graph/cutting';
import { blaming } from '../../../graph/session';
import type { Stepper } from '../../../graph/stepper';
import type { Feeds, Graph, HostTensor, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { formatList, plural } from '../../../protocol/format';
import { gradientGraph } from '../../../train/slopes';
import { shortModules } from '../../charts';
import { addLoss, lossBetween, NO_LOSS } from '../grid/band';
import type { Draft } from '../model/draft';
import type { PlannedLayer } from '../model/types';
import type { Assignment } from './course';

export interface Stretch extends Block {
  label: string;
  /** Those that nothing outside it applies. */
  layers: PlannedLayer[];
}

/** The blocks that have layers of the method's, each named for what those share. */
export function stretchesOf({ layers: all, path }: Assignment, blocks: Block[]): Stretch[] {
  const names = shortModules(all);
  const stretches = blocks.flatMap((block) => {
    const nodes = new Set(block.piece.nodes);
    const layers = all.filter(
      ({ uses, readElsewhere }) =>
        !readElsewhere && uses.length > 0 && uses.every(({ node }) => nodes.has(node)),
    );
    const label = sharedName(layers.map((layer) => names[all.indexOf(layer)]));
    return layers.length > 0 ? { ...block, layers, label } : [];
  });
  if (stretches.length === 0)
    throw new InputError(path, 'It has no block with a layer to train.', 'Use the method rtn.');
  for (const stretch of stretches) {
    const sources = stretch.layers.map(({ name }) => name);
    gradientGraph({ path, graph: withPorts(stretch), objective: () => stretch.output, sources });
  }
  return stretches;
}

function sharedName(names: string[]): string {
  const [first, ...others] = names.map((name) => name.split('.'));
  if (!first) return '';
  const differs = first.findIndex((part, at) => others.some((other) => other[at] !== part));
  const shared = differs < 0 ? first : first.slice(0, differs);
  const isVague =
    differs >= 0 &&
    others.some((other) => /^\d+$/.test(other[differs] ?? '') && other.length > differs + 2);
  return shared.length === 0 || isVague ? `${names[0]} and on` : shared.join('.');
}

/** Says which of the method's layers no stretch holds. */
export function noteOnUntrained({ layers }: Assignment, stretches: Stretch[]): string[] {
  const trained = new Set(stretches.flatMap((stretch) => stretch.layers));
  const others = layers.filter((layer) => !trained.has(layer)).map(({ module }) => module);
  return others.length > 0
    ? [
        `${plural(others.length, 'layer')} rounded plainly, since no one block holds them: ${formatList(others, 3)}.`,
      ]
    : [];
}

/** Biases and norms: the parameters of a piece that are no layer's weights, and serve it alone. */
export function floatsIn({ model, graph, layers }: Assignment, piece: Graph): Value[] {
  const inside = new Set(piece.nodes);
  const others = new Set([
    ...model.layers.map(({ name }) => name),
    // Those of other methods' layers are settled already.
    ...model.layers.flatMap(({ name, uses }) =>
      layers.some((own) => own.name === name) ? [] : uses.map(({ bias }) => bias),
    ),
    ...graph.nodes.flatMap((node) => (inside.has(node) ? [] : node.inputs)),
  ]);
  // A vector that another kind of node reads, such as Resize's scales, is a setting.
  const read = new Set(
    piece.nodes.flatMap(({ op, inputs }) =>
      /^(Conv|Gemm|Add|Mul|\w+Normalization)$/.test(op) ? inputs : [],
    ),
  );
  return parametersOf(piece).filter((name) => !others.has(name) && read.has(name));
}

/** The values of one side, batch by batch. It only goes forward. */
export class Walk {
  private readonly stepper: Stepper;

  constructor(
    private readonly draft: Draft,
    which: 'float' | 'quantized',
    batches: Batch[],
    graph = draft.graph,
  ) {
    this.stepper = draft.stepper(
      which,
      graph,
      batches.map(({ feeds }) => feeds),
    );
  }

  /** Moves on to the block, and returns what it reads. */
  enter({ input, sides }: Block): Promise<Feeds[]> {
    return this.gather('advance', [input, ...sides]);
  }

  /** Values that lie ahead. */
  peek(values: Value[]): Promise<Feeds[]> {
    return this.gather('peek', values);
  }

  /** Shows values that lie ahead, without holding on to them. */
  visit(values: Value[], visit: (found: Feeds, batch: number) => void): Promise<void> {
    return blaming(this.draft.model.checkpoint.path, () => this.stepper.peek(values, visit));
  }

  private async gather(how: 'advance' | 'peek', values: Value[]): Promise<Feeds[]> {
    const { path } = this.draft.model.checkpoint;
    const gathered: Feeds[] = [];
    await blaming(path, () =>
      this.stepper[how](values, (found) => {
        if ((found[values[0]].data as Float32Array).includes(NaN))
          throw new InputError(
            path,
            `On these examples its value "${values[0]}" is NaN.`,
            'Check the data and the model.',
          );
        gathered.push(Object.fromEntries(values.map((value) => [value, found[value]])));
      }),
    );
    return gathered;
  }
}

/** norm(ours - theirs) / norm(theirs) of one value over all batches, without their padding. */
export function relativeGap(
  batches: Batch[],
  value: Value,
  ours: Feeds[],
  theirs: Feeds[],
): number {
  const sums = batches.map((batch, at) => {
    const [a, b] = [ours, theirs].map(
      (each) => rowsIn(batch, each[at][value], each[at][value].shape.at(-1) ?? 1).data,
    );
    return lossBetween(a, b);
  });
  const { error, energy } = sums.reduce(addLoss, NO_LOSS);
  return Math.sqrt(error / energy) || 0;
}

/** For `squaredDistance`: with these it is the mean over real elements, times `factor`. */
export function meanWeights(batch: Batch, target: HostTensor, factor = 1): HostTensor {
  const { data } = rowsIn(batch, target, target.shape.at(-1) ?? 1);
  return rowWeights(batch, target, (2 * factor) / data.length);
}

/** What `squaredDistance` would be for an output of zeros. */
export function lossOfZeros({ data }: HostTensor, factor = 1): number {
  return (factor * (data as Float32Array).reduce((total, x) => total + x * x, 0)) / data.length;
}
