// What each block reads, found without data by running the model on blank inputs.
import type { Context } from '../../../../compute/context';
import { elementCount } from '../../../../compute/dtypes';
import { declaredSize, square } from '../../../../data/images/preprocessor';
import { floatTensor } from '../../../../graph/builder';
import { withPorts } from '../../../../graph/cutting';
import { ELEMENT_TYPES } from '../../../../graph/elementTypes';
import { Session } from '../../../../graph/session';
import type { Feeds, HostTensor, Port } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { Flow } from '../activations';
import type { TrainableBlock } from '../blocks';
import { weightsBy, type Expert } from '../lesson';

const TEXT_TOKENS = 5;
/** Where the model does not say: the usual 32-fold shrinking leaves a map that a kernel can span. */
const IMAGE = { side: 64, channels: 3 };

function blank(
  { name, type, shape = [] }: Port,
  examples: number,
  tokens: number,
  model: Expert,
): HostTensor {
  const sizes = shape.map((size, axis) => {
    if (typeof size === 'number') return size;
    if (axis === 0) return examples;
    if (/past/.test(name)) return 0;
    if (shape.length < 4) return tokens;
    const { height, width } = declaredSize(model) ?? square(IMAGE.side);
    return [IMAGE.channels, height, width][axis - 1] ?? IMAGE.side;
  });
  const { Data } = ELEMENT_TYPES[type];
  const { BYTES_PER_ELEMENT: bytes } = new Data(new ArrayBuffer(0));
  const data = new Data(new ArrayBuffer(bytes * elementCount(sizes)));
  if (/mask/.test(name)) data.fill((data instanceof BigInt64Array ? 1n : 1) as never);
  return { type, shape: sizes, data };
}

/** A model on images fixes its number of tokens, but its blocks may take any. */
async function withFewerTokens(
  { block }: TrainableBlock,
  feeds: Feeds,
  tokens: number,
  { read }: Expert,
): Promise<Feeds> {
  const { shape } = feeds[block.input];
  if (shape.length !== 3 || shape[1] <= tokens || block.sides.length > 0) return feeds;
  const fewer = [shape[0], tokens, shape[2]];
  const tried = { [block.input]: floatTensor(new Float32Array(elementCount(fewer)), fewer) };
  const weights = weightsBy(block.piece.weights.keys(), read);
  const session = await Session.ofGraph(withPorts(block, tried), weights, 1);
  // An export may have the number written into its reshapes.
  return session
    .use(() => session.run(tried))
    .then(
      (found) => (found[block.output].shape[0] === shape[0] ? tried : feeds),
      () => feeds,
    );
}

/** For each block, its inputs for that many anchors, without padding. */
export async function probeBlocks(
  model: Expert,
  blocks: TrainableBlock[],
  { anchors, tokens }: { anchors: number; tokens?: number },
  context: Context,
): Promise<Feeds[]> {
  const fixed = model.graph.inputs[0].shape?.[0];
  if (typeof fixed === 'number' && fixed !== anchors)
    throw new InputError(
      model.path,
      `It takes batches of exactly ${fixed}, and a block has to run on ${anchors} anchors at once.`,
      'Export it with a batch size that varies.',
    );
  const feeds = Object.fromEntries(
    model.graph.inputs.map((port) => [
      port.name,
      blank(port, anchors, tokens ?? TEXT_TOKENS, model),
    ]),
  );
  const flow = new Flow(model, [{ indices: [], feeds }], model.read, context);
  const probed: Feeds[] = [];
  for (const trainable of blocks) {
    const [found] = await flow.take([trainable.block.input, ...trainable.block.sides]);
    probed.push(tokens ? await withFewerTokens(trainable, found, tokens, model) : found);
  }
  return probed;
}
