// How well training on some anchors would reproduce an expert's change, and how to improve them.
import type { Context } from '../../../../compute/context';
import { addScaled, innerProduct } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { floatTensor, type GraphBuilder } from '../../../../graph/builder';
import { addCopy, AHEAD, BEHIND, sharingAllBut, snapshotOf } from '../../../../graph/copies';
import { withPorts } from '../../../../graph/cutting';
import { ELEMENT_TYPES } from '../../../../graph/elementTypes';
import type { Feeds, Graph, HostTensor, Node, Value, Weights } from '../../../../graph/types';
import { withSlopes, type Slopes } from '../../../../train/slopes';
import type { TrainableBlock } from '../blocks';
import { distanceOf, type Distance } from '../fitting';

export interface Matching {
  path: string;
  trainable: TrainableBlock;
  /** All of the block's weights, in the base and in the expert. */
  base: Weights;
  expert: Weights;
  /** The block's inputs, with anchors of the right shape. */
  like: Feeds;
  distance: Distance;
}

export interface Match {
  /** Σ over tensors of 1 - cos(-gradient, change). */
  cost: number;
  meanCosine: number;
  /** Of the cost, with respect to the anchors. */
  gradient: Float32Array;
  /** What the expert's block makes of the anchors. */
  targets: HostTensor;
}

const EXPERT = 'expert~';
const TARGETS = 'anchors~targets';
/** A gradient this small beside the block's is rounding, as that of an attention's key bias is. */
const NEGLIGIBLE = 1e-6;
/** Of the change's length: how far the base is moved either way for the second derivative. */
const REACH = 0.01;

const normOf = (values: Float32Array): number => Math.sqrt(innerProduct(values, values));

/** One tensor's part of the cost, whose derivative by its gradient is toward * change - along * gradient. */
interface Term {
  cosine: number;
  toward: number;
  along: number;
  /** The squared length of that derivative. */
  energy: number;
}

const SKIPPED = { toward: 0, along: 0 };

/** Undefined for a tensor that did not change, or has no gradient to speak of. */
function termsOf(tensors: Matched[], gradients: Float32Array[]): (Term | undefined)[] {
  const lengths = gradients.map(normOf);
  const least = NEGLIGIBLE * Math.hypot(...lengths);
  return tensors.map(({ change, reach }, at) => {
    const length = lengths[at];
    if (reach === 0 || length <= least) return undefined;
    const cosine = innerProduct(gradients[at], change) / (length * reach);
    const energy = Math.max(0, 1 - cosine ** 2) / length ** 2;
    return { cosine: -cosine, toward: 1 / (length * reach), along: cosine / length ** 2, energy };
  });
}

interface Matched {
  origin: Float32Array;
  change: Float32Array;
  /** The change's length. */
  reach: number;
  ahead: Float32Array;
  behind: Float32Array;
}

function moveEitherWay(
  { origin, change, ahead, behind }: Matched,
  gradient: Float32Array,
  toward: number,
  along: number,
): void {
  for (let at = 0; at < origin.length; at++) {
    const move = toward * change[at] - along * gradient[at];
    ahead[at] = origin[at] + move;
    behind[at] = origin[at] - move;
  }
}

const isKinked = ({ op }: Node): boolean => op === 'Relu' || op === 'Clip';
/** Where the node passes its input on at the base, and what it gives elsewhere. */
const kinkNames = (at: number): Value[] => [`kink~${at}~open`, `kink~${at}~rest`];

function addKinkOutputs(builder: GraphBuilder, { nodes }: Graph): void {
  nodes.filter(isKinked).forEach(({ inputs: [input], outputs: [output] }, at) => {
    const open = builder.op('Cast', [builder.op('Equal', [input, output])], {
      to: ELEMENT_TYPES.float32.code,
    });
    const rest = builder.op('Sub', [output, builder.op('Mul', [output, open])]);
    [open, rest].forEach((value, which) => builder.output(kinkNames(at)[which], value));
  });
}

/** A difference across a kink is noise, so each unit stays on the side that it has at the base. */
function withKinksHeld(builder: GraphBuilder, graph: Graph): Graph {
  const inputs = [...graph.inputs];
  let kinks = 0;
  const nodes = graph.nodes.flatMap((node): Node[] => {
    if (!isKinked(node)) return [node];
    const [open, rest] = kinkNames(kinks++).map((name) => builder.input(name, 'float32'));
    inputs.push({ name: open, type: 'float32' }, { name: rest, type: 'float32' });
    return [
      { op: 'Mul', inputs: [node.inputs[0], open], outputs: [`${open}~passed`], attributes: {} },
      { op: 'Add', inputs: [`${open}~passed`, rest], outputs: node.outputs, attributes: {} },
    ];
  });
  return { ...graph, inputs, nodes };
}

/**
 * The mixed second derivative comes from first-order passes: the anchors' gradient with the base
 * moved a little either way along the cost's derivative.
 */
export function withMatcher<T>(
  { path, trainable, base, expert, like, distance }: Matching,
  context: Context,
  work: (match: (anchors: Float32Array) => Promise<Match>) => Promise<T>,
): Promise<T> {
  const { block, names } = trainable;
  const graph = withPorts(block, like);
  const tensors = names.map((name): Matched => {
    const [origin, change] = [base, expert].map(
      (each) => each.get(name)?.slice() ?? new Float32Array(),
    );
    addScaled({ data: change }, { data: origin }, -1);
    return { origin, change, reach: normOf(change), ahead: origin.slice(), behind: origin.slice() };
  });
  const moved: Weights = new Map(
    tensors.flatMap(({ ahead, behind }, at) => [
      [AHEAD + names[at], ahead] as const,
      [BEHIND + names[at], behind] as const,
    ]),
  );
  const reach = REACH * Math.hypot(...tensors.map((tensor) => tensor.reach));
  const bound = new Map([
    ...base,
    ...[...expert].map(([x, values]) => [EXPERT + x, values] as const),
  ]);

  function imitation(builder: GraphBuilder): Value {
    const own = snapshotOf(builder);
    const targets = builder.output(TARGETS, addCopy(builder, own, EXPERT)(block.output));
    addKinkOutputs(builder, own);
    return distanceOf(builder, distance, block.output, targets);
  }

  function difference(builder: GraphBuilder): Value {
    const own = snapshotOf(builder);
    const targets = addCopy(builder, own, EXPERT)(block.output);
    const smooth = withKinksHeld(builder, own);
    const sides = [AHEAD, BEHIND].map((prefix) => {
      const output = addCopy(builder, smooth, prefix, sharingAllBut(own, names))(block.output);
      return distanceOf(builder, distance, output, targets);
    });
    return builder.op('Sub', sides);
  }

  async function match(first: Slopes, second: Slopes, anchors: Float32Array): Promise<Match> {
    const feeds = { ...like, [block.input]: floatTensor(anchors, like[block.input].shape) };
    const { gradients: byName, outputs } = await first.at(feeds);
    const slopes = names.map((name, at) => byName.get(name) ?? tensors[at].change.map(() => 0));
    const terms = termsOf(tensors, slopes);
    const counted = terms.filter((term) => term !== undefined);
    const total = sum(counted.map(({ cosine }) => cosine));
    const found = {
      cost: counted.length - total,
      meanCosine: total / Math.max(1, counted.length),
      targets: outputs[TARGETS],
    };
    const step = reach / Math.sqrt(sum(counted.map(({ energy }) => energy)));
    if (!Number.isFinite(step)) return { ...found, gradient: new Float32Array(anchors.length) };
    terms.forEach((term, at) => {
      const { toward, along } = term ?? SKIPPED;
      moveEitherWay(tensors[at], slopes[at], step * toward, step * along);
    });
    const { gradients } = await second.at({ ...outputs, ...feeds }, moved);
    const gradient = gradients.get(block.input) ?? new Float32Array(anchors.length);
    return { ...found, gradient: gradient.map((value) => value / (2 * step)) };
  }

  return withSlopes(
    { path, graph, objective: imitation, sources: names },
    bound,
    context,
    (first) =>
      withSlopes(
        { path, graph, objective: difference, sources: [block.input] },
        bound,
        context,
        (second) => work((anchors) => match(first, second, anchors)),
      ),
  );
}
