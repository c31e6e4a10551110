// Part A: a few typical examples stand in for the pool.
import { matrixOf, rowOf, transpose, type Matrix } from '../../../compute/linalg';
import { allOf, sum } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import { GraphBuilder } from '../../../graph/builder';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { Value } from '../../../graph/types';
import { Wiring } from '../../../graph/wiring';
import { formatList, plural } from '../../../protocol/format';
import { ProgressMeter } from '../../../protocol/progress';
import { productsOf } from '../../model/layers';
import { Draft, type Example } from '../model/draft';
import { chooseTypical, meanOf, type Choice } from './clusters';
import { findModules } from './modules';
import { ROWS_PER_INPUT, type TaptqParameters } from './parameters';
import { notFiniteError, rowsOf } from './rows';

const LEAST_EXAMPLES = 8;
/** Without tokens, the last layers see a single row of each example. */
const EXAMPLES_WITHOUT_TOKENS = 32;

interface HiddenState {
  value: Value;
  isTransformer: boolean;
  channelsFirst?: boolean;
}

/** What leaves the last transformer block, or else what enters the last layer. */
function lastHiddenState({ model, graph }: Draft): HiddenState | undefined {
  const residual = findModules(graph, model.layers).at(-1)?.residual;
  if (residual) {
    const norm = new Wiring(graph).readersOf(residual).find(({ op }) => /Normalization$/.test(op));
    return { value: norm?.outputs[0] ?? residual, isTransformer: true };
  }
  const use = model.layers.flatMap(productsOf).at(-1);
  return (
    use && { value: use.input, isTransformer: false, channelsFirst: use.node.op.startsWith('Conv') }
  );
}

/** Visits each example's state, with a row per token or pixel. */
async function forEachState(
  { model, layers, graph, seed, context }: Draft,
  examples: Example[],
  { value, channelsFirst }: HiddenState,
  visit: (rows: Matrix<Float32Array>) => void,
): Promise<void> {
  const builder = new GraphBuilder(graph);
  const state = builder.op('Cast', [value], { to: ELEMENT_TYPES.float32.code });
  const stepper = new Draft(model, layers, examples, seed, context).stepper('float', builder.graph);
  await stepper.peek([state], ({ [state]: tensor }) => {
    const [channels, data] = [tensor.shape[1], tensor.data as Float32Array];
    visit(
      channelsFirst ? transpose(matrixOf(channels, data.length / channels, data)) : rowsOf(tensor),
    );
  });
}

async function featuresOf(
  draft: Draft,
  pool: Example[],
  state: HiddenState,
): Promise<Float64Array[]> {
  const meter = new ProgressMeter('Picking examples', pool.length, draft.context.onProgress);
  const features: Float64Array[] = [];
  await forEachState(draft, pool, state, (matrix) => {
    const mean = meanOf(allOf(matrix.rows).map((row) => rowOf(matrix, row)));
    if (!mean.every(Number.isFinite)) throw notFiniteError(draft, 'The last hidden state');
    features.push(mean);
    meter.advance(1);
  });
  return features;
}

/** Tells what share some examples hold of the tokens that a correction needs. */
async function tokenGauge(
  draft: Draft,
  state: HiddenState,
): Promise<(examples: Example[]) => number> {
  const sizeOf = ({ feeds }: Example): number =>
    Math.max(...Object.values(feeds).map(({ data }) => data.length));
  const [first] = draft.examples;
  // Tokens grow with the input, so one run tells how many every example has.
  let sharePerElement = 0;
  await forEachState(draft, [first], state, ({ rows, columns }) => {
    sharePerElement = rows / (ROWS_PER_INPUT * columns) / sizeOf(first);
  });
  return (examples) => sharePerElement * sum(examples.map(sizeOf));
}

export async function pickExamples(draft: Draft, parameters: TaptqParameters): Promise<void> {
  const { examples: all, context, seed } = draft;
  const state = lastHiddenState(draft);
  if (!state) return;
  const gauge =
    parameters.examples === undefined && state.isTransformer
      ? await tokenGauge(draft, state)
      : undefined;
  let count = gauge
    ? Math.max(LEAST_EXAMPLES, Math.ceil(all.length / gauge(all)))
    : (parameters.examples ?? EXAMPLES_WITHOUT_TOKENS);

  const pool = parameters.pick ? spread(all, Math.ceil(parameters.pool_factor * count)) : all;
  const features =
    parameters.pick && count < pool.length ? await featuresOf(draft, pool, state) : undefined;
  let choice: Choice;
  for (;;) {
    choice = features
      ? await chooseTypical(context, features, count, seed)
      : { chosen: spread(allOf(pool.length), count), dropped: [] };
    draft.examples = choice.chosen.map((at) => pool[at]);
    // Typical texts may be shorter than the average one.
    const share = gauge?.(draft.examples) ?? 1;
    if (share >= 1 || count >= pool.length) break;
    count = Math.ceil(count / share) + 1;
  }

  if (!parameters.pick) return;
  const dropped = choice.dropped.map((at) => pool[at].label);
  const picked = `Picked ${plural(draft.examples.length, 'typical example')} from a pool of ${pool.length}.`;
  if (draft.examples.length === pool.length)
    draft.notes.push('No examples were picked out: the pool holds no more than are needed.');
  else if (dropped.length === 0) draft.notes.push(`${picked} None was dropped as atypical.`);
  else
    draft.notes.push(
      `${picked} The smaller of its two clusters, ${plural(dropped.length, 'example')}, was dropped; if these are a kind that matters, set pick=false: ${formatList(dropped, 4)}.`,
    );
}
