// How far each tensor of a fine-tune is from its base.
import { singleChannel } from '../../analysis/channels';
import { addDifferences, compareSlice, NO_DIFFERENCE } from '../../analysis/difference';
import { placeOf } from '../../analysis/modules';
import { scanRanges } from '../../analysis/ranges';
import { haveSameBytes } from '../../checkpoint/copy';
import { currentName } from '../../checkpoint/lora/renames';
import {
  inputEmbedding,
  isOutputEmbedding,
  matchTensors,
  predictsTokens,
  sameShape,
} from '../../checkpoint/names';
import { signOfQuantization } from '../../checkpoint/quantized';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { differByVocabulary, unequalVocabularies } from '../../checkpoint/vocabulary';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { SLICE, split, whole } from '../../compute/spans';
import { InputError } from '../../protocol/errors';
import { formatList, formatNumber, formatShape } from '../../protocol/format';
import { ProgressMeter } from '../../protocol/progress';
import { similarity, UNRELATED_BELOW } from '../merge/kinship';
import { isFixed, mayBeAbsent } from '../merge/roles';
import type { ExtractionOptions } from './plan';
import { isHead, nameInMemory } from './roles';

export interface Pair {
  /** As PEFT will know it. */
  name: string;
  tuned: Tensor;
  /** Absent where the base has no such tensor, or one of another size. */
  base?: Tensor;
}

export interface Change extends Pair {
  /** The sum of the squared differences; 0 without a base. */
  squared: number;
}

export interface Pairing {
  pairs: Pair[];
  /** Masks, counters and tables, which are not trained. */
  buffers: Pair[];
  /** The output layer is the embedding. */
  tied: boolean;
  notes: string[];
  warnings: string[];
}

function checkExtractable(model: Checkpoint): void {
  const evidence = signOfQuantization(model);
  if (evidence) {
    const problem = `The model is quantized (${evidence}), and its rounding would pass for its change.`;
    throw new InputError(model.path, problem, 'Use the float model that it was made from.');
  }
  if (model.format !== 'safetensors')
    throw new InputError(
      model.path,
      'PEFT cannot adapt an ONNX graph.',
      'Use the safetensors model.',
    );
}

export function pairUp(
  model: Checkpoint,
  base: Checkpoint,
  names: ExtractionOptions['names'],
): Pairing {
  [model, base].forEach(checkExtractable);
  const inBase = matchTensors(model, base);
  const vocabularies = unequalVocabularies(model, base);
  const embedding = inputEmbedding(model);
  const pairing: Pairing = { pairs: [], buffers: [], tied: false, notes: [], warnings: [] };
  const problems: string[] = [];
  const mayBeTied = embedding && model.config?.tie_word_embeddings !== false;
  const isOutput = (tensor: Tensor): boolean =>
    tensor !== embedding && isOutputEmbedding(tensor.name);
  for (const tuned of model.tensors) {
    const match = inBase.get(tuned);
    const fits = match && sameShape(tuned, match);
    const known = nameInMemory(model, tuned);
    const name = names === 'current' ? currentName(known, model.config?.model_type) : known;
    const pair = { name, tuned, base: fits ? match : undefined };
    if (isFixed(tuned)) pairing.buffers.push(pair);
    else if (mayBeTied && isOutput(tuned) && haveSameBytes(tuned, embedding)) pairing.tied = true;
    else pairing.pairs.push(pair);
    if (fits || isFixed(tuned) || isHead(pair.name)) continue;
    if (match && !differByVocabulary(tuned, match, vocabularies))
      problems.push(
        `${tuned.name} is ${formatShape(tuned.shape)}, not ${formatShape(match.shape)}`,
      );
    else if (!match && isInLayer(tuned)) problems.push(`the base lacks ${tuned.name}`);
  }
  const matched = new Set(inBase.values());
  const unmatched = base.tensors.filter((tensor) => !matched.has(tensor) && !isFixed(tensor));
  problems.push(...unmatched.filter(isInLayer).map(({ name }) => `it lacks ${name}`));
  if (inBase.size === 0) problems.unshift('they have no tensor in common');
  if (problems.length > 0) {
    throw new InputError(
      model.path,
      `It does not match ${base.path}: ${formatList(problems, 4)}.`,
      'Name the model that it was fine-tuned from as the base.',
    );
  }

  if (mayBeTied && predictsTokens(model) && !model.tensors.some(isOutput)) pairing.tied = true;
  const lacking = unmatched.filter((tensor) => !mayBeAbsent(tensor)).map(({ name }) => name);
  if (lacking.length > 0)
    pairing.warnings.push(
      `${model.label} lacks these tensors, which stay the base's: ${formatList(lacking)}.`,
    );
  const cosine = similarity(
    pairing.pairs.flatMap(({ tuned, base: origin }): [Tensor, Tensor][] =>
      origin ? [[origin, tuned]] : [],
    ),
  );
  if (cosine !== null && cosine < UNRELATED_BELOW) {
    pairing.warnings.push(
      `${model.label} looks unrelated to ${base.label}: the cosine of their weights is ${formatNumber(cosine, 2)}, where a fine-tune's is near 1.`,
    );
  }
  if (vocabularies)
    pairing.notes.push(
      `The vocabulary has ${vocabularies[0]} rows, and the base's has ${vocabularies[1]}: call resize_token_embeddings(${vocabularies[0]}) before PEFT loads the adapter.`,
    );
  return pairing;
}

function isInLayer(tensor: Tensor): boolean {
  return placeOf(tensor).layer !== undefined && !isHead(tensor.name);
}

async function squaredChange(
  { tuned, base }: Pair,
  context: Context,
  meter: ProgressMeter,
): Promise<{ squaredGap: number; nonFinite: number }> {
  const a = tuned.source();
  if (!base) {
    const { nonFinite } = await scanRanges({ source: a }, singleChannel(a.count), context, meter);
    return { squaredGap: 0, nonFinite };
  }
  const b = base.source();
  const slices = await mapConcurrently(
    context,
    split(whole(a.count), SLICE),
    async (slice, inner) => {
      const sums = await runOn(inner, compareSlice, { a, b, slice });
      meter.advance(slice.count);
      return sums;
    },
  );
  return slices.reduce(addDifferences, NO_DIFFERENCE);
}

export function measureChanges(pairs: Pair[], context: Context): Promise<Change[]> {
  const total = sum(pairs.map(({ tuned }) => tuned.count));
  const meter = new ProgressMeter('Comparing', total, context.onProgress);
  return mapConcurrently(context, pairs, async (pair, inner) => {
    const { squaredGap, nonFinite } = await squaredChange(pair, inner, meter);
    if (nonFinite === 0) return { ...pair, squared: squaredGap };
    throw new InputError(
      pair.tuned.source().path,
      `"${pair.tuned.name}" holds NaN or infinity, here or in the base.`,
      'Use a checkpoint from before the training diverged.',
    );
  });
}
