// Lines one expert up with the base, tensor by tensor, or says why it does not fit.
import { haveSameBytes } from '../../checkpoint/copy';
import {
  inputEmbedding,
  matchTensors,
  mayBeTied,
  predictsTokens,
  sameShape,
  type Counterparts,
} from '../../checkpoint/names';
import { signOfQuantization } from '../../checkpoint/quantized';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { differByVocabulary, unequalVocabularies } from '../../checkpoint/vocabulary';
import { isFloat } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { LINEARISED_KEY } from '../../protocol/recipe';
import { formatList, formatNumber, formatShape, plural } from '../../protocol/format';
import { reconcileVocabulary, similarity, UNRELATED_BELOW } from './kinship';
import type { MergeOptions } from './options';
import { isFixed, layerPattern, mayBeAbsent } from './roles';

/** A tensor that is kept for one expert, whole or from a row on. */
export interface HeadTensor {
  tensor: Tensor;
  fromRow?: number;
}

export interface AlignedExpert {
  name: string;
  checkpoint: Checkpoint;
  /** By the base's tensors. A tied matrix that the expert does not store maps to its embedding. */
  counterparts: Counterparts;
  head: HeadTensor[];
  absent: Tensor[];
  similarity: number | null;
  notes: string[];
  warnings: string[];
}

export interface AlignmentRules {
  isHead(tensor: Tensor): boolean;
  vocabulary: MergeOptions['vocabulary'];
}

export function checkMergeable(checkpoint: Checkpoint): void {
  const { path } = checkpoint;
  if (checkpoint.metadata.has(LINEARISED_KEY))
    throw new InputError(
      path,
      'It was trained in linearised form, so its weights are not those of an ordinary model.',
      'Make it again with regime=ordinary.',
    );
  const evidence = signOfQuantization(checkpoint);
  if (evidence) {
    throw new InputError(
      path,
      `The model is quantized (${evidence}), and codes cannot be merged like weights.`,
      'Merge the float models, then quantize the result.',
    );
  }
}

function names(tensors: Tensor[]): string {
  return formatList(tensors.map(({ name }) => name));
}

export function alignExpert(
  base: Checkpoint,
  checkpoint: Checkpoint,
  name: string,
  rules: AlignmentRules,
): AlignedExpert {
  const counterparts = matchTensors(base, checkpoint);
  const expert: AlignedExpert = {
    name,
    checkpoint,
    counterparts,
    head: [],
    absent: [],
    similarity: null,
    notes: [],
    warnings: [],
  };
  if (counterparts.size === 0) {
    const problem = `None of its tensors (${names(checkpoint.tensors) || 'it has none'}) is in ${base.path} (${names(base.tensors)}).`;
    throw new InputError(checkpoint.path, problem, 'Merge only fine-tunes of that model.');
  }
  for (const [ours, theirs] of counterparts)
    if (rules.isHead(ours) || rules.isHead(theirs)) counterparts.delete(ours);

  const vocabularies = unequalVocabularies(base, checkpoint);
  const problems = [
    ...sortOutExtras(expert, rules),
    ...sortOutMissing(base, expert, rules),
    ...checkPairs(expert, vocabularies),
  ];
  if (problems.length > 0) {
    const advice =
      'Merge only fine-tunes of that model. If these are task heads, name them with heads=<module>.';
    throw new InputError(
      checkpoint.path,
      `It does not match ${base.path}: ${problems.join('; ')}.`,
      advice,
    );
  }
  if (
    vocabularies &&
    [...counterparts].some(([ours, theirs]) => differByVocabulary(ours, theirs, vocabularies))
  ) {
    expert.warnings.push(
      reconcileVocabulary(base, checkpoint, name, vocabularies, rules.vocabulary),
    );
  }

  expert.similarity = similarity([...counterparts].filter(([ours]) => !isFixed(ours)));
  if (expert.similarity !== null && expert.similarity < UNRELATED_BELOW) {
    expert.warnings.push(
      `${name} looks unrelated to ${base.label}: the cosine of their weights is ${formatNumber(expert.similarity, 2)}, where a fine-tune's is near 1. The merge is unlikely to work.`,
    );
  }
  return expert;
}

/** What the base lacks is the expert's head, unless it is a tied copy or a whole further layer. */
function sortOutExtras(expert: AlignedExpert, { isHead }: AlignmentRules): string[] {
  const matched = new Set(expert.counterparts.values());
  const layers = new Set([...matched].map(layerPattern));
  const embedding = inputEmbedding(expert.checkpoint);
  const extraLayers: Tensor[] = [];
  for (const tensor of expert.checkpoint.tensors.filter((candidate) => !matched.has(candidate))) {
    if (isHead(tensor)) expert.head.push({ tensor });
    else if (layers.has(layerPattern(tensor)) && !isFixed(tensor) && !mayBeAbsent(tensor))
      extraLayers.push(tensor);
    else if (mayBeTied(tensor, embedding) && haveSameBytes(tensor, embedding)) {
      expert.notes.push(
        `${expert.name}: ${tensor.name} is a tied copy of its embedding, which is merged once.`,
      );
    } else expert.head.push({ tensor });
  }
  return extraLayers.length > 0
    ? [`it has layers that the other lacks (${names(extraLayers)})`]
    : [];
}

function sortOutMissing(
  base: Checkpoint,
  expert: AlignedExpert,
  { isHead }: AlignmentRules,
): string[] {
  const { counterparts, checkpoint } = expert;
  const embedding = inputEmbedding(base);
  const lent = embedding && counterparts.get(embedding);
  // A config leaves the setting out where it is the architecture's default.
  const isTied = (checkpoint.config?.tie_word_embeddings ?? predictsTokens(checkpoint)) === true;
  const missing: Tensor[] = [];
  for (const tensor of base.tensors) {
    if (counterparts.has(tensor) || isHead(tensor) || isFixed(tensor)) continue;
    if (lent && mayBeTied(tensor, embedding) && (isTied || haveSameBytes(tensor, embedding))) {
      counterparts.set(tensor, lent);
      expert.notes.push(`${expert.name}: its embedding stands in for the tied ${tensor.name}.`);
    } else if (mayBeAbsent(tensor) || (base.format === 'onnx' && tensor.count === 1))
      expert.absent.push(tensor);
    else missing.push(tensor);
  }
  return missing.length > 0
    ? [`it lacks ${plural(missing.length, 'tensor')} (${names(missing)})`]
    : [];
}

function checkPairs(expert: AlignedExpert, vocabularies: [number, number] | undefined): string[] {
  const unlike: string[] = [];
  for (const [ours, theirs] of expert.counterparts) {
    if (
      isFloat(ours.dtype) !== isFloat(theirs.dtype) &&
      !(isFixed(ours) && isFixed({ ...theirs, dtype: 'F32' }))
    ) {
      unlike.push(`${theirs.name} is ${theirs.dtype}, not ${ours.dtype}`);
    } else if (differByVocabulary(ours, theirs, vocabularies)) {
      const kept = expert.head.some(({ tensor }) => tensor === theirs);
      if (theirs.count > ours.count && !kept)
        expert.head.push({ tensor: theirs, fromRow: ours.shape[0] });
    } else if (!sameShape(ours, theirs)) {
      unlike.push(`${theirs.name} is ${formatShape(theirs.shape)}, not ${formatShape(ours.shape)}`);
    }
  }
  return unlike.length > 0
    ? [`the shape or type differs in ${plural(unlike.length, 'tensor')} (${formatList(unlike)})`]
    : [];
}
