// All the models of a merge lined up: what is merged, what is copied, and under which names.
import { basename, dirname } from 'node:path';
import { haveSameBytes } from '../../checkpoint/copy';
import { inputEmbedding, sameShape, type Counterparts } from '../../checkpoint/names';
import type { Checkpoint, ModelConfig, Tensor } from '../../checkpoint/types';
import { parameterError } from '../../methods/parameters';
import type { Chart } from '../../protocol/charts';
import { InputError } from '../../protocol/errors';
import { formatList, plural } from '../../protocol/format';
import { alignExpert, checkMergeable, type AlignedExpert } from './align';
import { alignFisher } from './fisherFiles';
import type { MergeOptions } from './options';
import { headMatcher, isFixed, isRunningStatistic } from './roles';
import type { Retokenized } from './tokenizer';

/** An ONNX graph keeps numbers such as epsilons among its weights. */
const LARGEST_GRAPH_CONSTANT = 16;

export const COUNTS_DOUBLE = 'is given twice, so it counts double.';

const RESERVED_ON_WINDOWS = /^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)|\.$/i;

export interface SlicePlace {
  index: number;
  /** The sources that are merged, by their place in the slice and among the experts. */
  sources: number[];
  members: number[];
  /** From 0 at the slice's first layer to 1 at its last. */
  depth: number;
}

export interface MergedTensor {
  /** The tensor of the template that the result replaces. */
  target: Tensor;
  base: Tensor;
  experts: (Tensor | undefined)[];
  fisher?: (Tensor | undefined)[];
  /** Averaged over the experts, whatever the method. */
  averaged: boolean;
  slice?: SlicePlace;
}

/** The experts that take part in a tensor, by their place in the merge. */
export function membersOf({ experts, slice }: MergedTensor): number[] {
  return slice?.members ?? [...experts.keys()];
}

export interface MergeInputs {
  base?: Checkpoint;
  experts: Checkpoint[];
  /** Names that the recipe gives the experts. */
  names: (string | undefined)[];
  fisher?: Checkpoint[];
  /** Those of single slices. */
  otherBases?: Checkpoint[];
}

export interface Lineup {
  inputs: MergeInputs;
  experts: AlignedExpert[];
  /** The model whose names, graph and config the output takes. */
  template: Checkpoint;
  merged: MergedTensor[];
  /** Tensors of the template that go into the output as they are. */
  copied: Tensor[];
  /** Fields in which the output's config differs from the template's file. */
  configEdits: ModelConfig;
  tokenizer?: Pick<Retokenized, 'inputs' | 'write'>;
  charts: Chart[];
  notes: string[];
  warnings: string[];
}

/** Unique, and safe as the name of a folder. */
function expertNames({ experts, names }: MergeInputs): string[] {
  const taken = new Set<string>();
  return experts.map(({ label, folder }, index) => {
    const ambiguous = experts.some((other) => other.label === label && other.folder !== folder);
    const parent = basename(basename(folder) === label ? dirname(folder) : folder);
    const wanted =
      (names[index] ?? (ambiguous ? `${parent}-${label}` : label))
        .replace(/[^\p{L}\p{N}._-]|^\.+$/gu, '_')
        .replace(RESERVED_ON_WINDOWS, '$&_') || 'expert';
    let name = wanted;
    for (let copy = 2; taken.has(name.toLowerCase()); copy++) name = `${wanted}-${copy}`;
    taken.add(name.toLowerCase());
    return name;
  });
}

function chooseHead(experts: AlignedExpert[], head: string | undefined): AlignedExpert | undefined {
  if (head === undefined) return undefined;
  const chosen = experts.find(({ name }) => name === head);
  if (!chosen) {
    throw parameterError(
      'head',
      `No expert is called "${head}".`,
      `Give one of ${experts.map(({ name }) => name).join(', ')}.`,
    );
  }
  if ([...chosen.counterparts].some(([ours, theirs]) => !sameShape(ours, theirs))) {
    throw parameterError(
      'head',
      `${head} has another vocabulary size than the base.`,
      "Leave head unset: the output then has the base's vocabulary.",
    );
  }
  return chosen;
}

/** For each tensor of an expert that is not its head, the base's. */
function baseTensorsOf({ checkpoint, counterparts, head }: AlignedExpert): Counterparts {
  // In reverse, so that an embedding maps to the base's embedding, not to a head it was lent to.
  const baseOf = new Map([...counterparts].reverse().map(([ours, theirs]) => [theirs, ours]));
  const embedding = inputEmbedding(checkpoint);
  const baseEmbedding = embedding && baseOf.get(embedding);
  const inHead = new Set(head.map(({ tensor }) => tensor));
  // What remains are tied copies of the embedding, which have to follow it.
  for (const tensor of checkpoint.tensors) {
    if (baseEmbedding && !baseOf.has(tensor) && !inHead.has(tensor))
      baseOf.set(tensor, baseEmbedding);
  }
  return baseOf;
}

export function lineUp(inputs: MergeInputs, options: MergeOptions): Lineup {
  const base = inputs.base ?? inputs.experts[0];
  const models = [...new Set([base, ...inputs.experts])];
  for (const model of models) {
    checkMergeable(model);
    if (model.format !== base.format) {
      throw new InputError(
        model.path,
        `It is ${model.format}, and ${base.path} is ${base.format}.`,
        'Merge models of one format.',
      );
    }
  }
  const rules = { isHead: headMatcher(options.heads, models), vocabulary: options.vocabulary };
  const experts = expertNames(inputs).map((name, index) =>
    alignExpert(base, inputs.experts[index], name, rules),
  );
  const chosen = chooseHead(experts, options.head);
  const template = chosen?.checkpoint ?? base;

  const baseOf = chosen && baseTensorsOf(chosen);
  const lineup: Lineup = {
    inputs,
    experts,
    template,
    merged: [],
    copied: [],
    configEdits: {},
    charts: [],
    notes: [],
    warnings: [],
  };
  const differing: string[] = [];
  for (const target of template.tensors) {
    const ours = baseOf ? baseOf.get(target) : target;
    if (!ours) {
      lineup.copied.push(target);
      continue;
    }
    const theirs = experts.map(({ counterparts }) => counterparts.get(ours));
    const identical = (): boolean =>
      theirs.every(
        (tensor) => !tensor || tensor.dtype !== ours.dtype || haveSameBytes(ours, tensor),
      );
    const constant =
      template.format === 'onnx' &&
      ours.count <= LARGEST_GRAPH_CONSTANT &&
      theirs.every((tensor) => !tensor || haveSameBytes(ours, tensor));
    if (isFixed(ours) || constant || theirs.every((tensor) => !tensor)) {
      lineup.copied.push(target);
      if (!/num_batches_tracked$/.test(ours.name) && !identical()) differing.push(target.name);
    } else {
      lineup.merged.push({
        target,
        base: ours,
        experts: theirs,
        averaged: isRunningStatistic(ours),
      });
    }
  }
  if (differing.length > 0) {
    lineup.warnings.push(
      `Integer or constant tensors differ between the models, and are copied from ${template.label}: ${formatList(differing)}.`,
    );
  }
  attachFisher(lineup);
  describe(lineup, models, chosen);
  return lineup;
}

function attachFisher({ inputs, experts, merged }: Lineup): void {
  const weighted = merged.filter(({ averaged }) => !averaged);
  const files = inputs.fisher?.map((file, index) =>
    alignFisher(
      experts[index],
      file,
      weighted.map(({ base }) => base),
    ),
  );
  for (const tensor of weighted) tensor.fisher = files?.map((values) => values.get(tensor.base));
}

function describe(
  { inputs, experts, merged, notes, warnings }: Lineup,
  models: Checkpoint[],
  chosen?: AlignedExpert,
): void {
  warnings.push(
    ...models.flatMap((model) => model.warnings),
    ...experts.flatMap((expert) => expert.warnings),
  );
  notes.push(...experts.flatMap((expert) => expert.notes));
  experts.forEach(({ name, checkpoint }, index) => {
    if (inputs.experts.indexOf(checkpoint) < index) warnings.push(`${name} ${COUNTS_DOUBLE}`);
  });
  const averaged = merged.filter((tensor) => tensor.averaged).length;
  if (averaged > 0)
    notes.push(
      `${plural(averaged, 'BatchNorm statistic')} averaged over the experts: adding their changes could make a variance negative.`,
    );
  if (merged.some(({ target }) => target.dtype === 'F64'))
    notes.push('float64 tensors are merged with the precision of float32.');
  if (chosen && chosen.absent.length > 0) {
    notes.push(
      `${chosen.name}'s model has no place for these tensors of the base, so they are left out: ${formatList(chosen.absent.map(({ name }) => name))}.`,
    );
  }
}
