import { singleChannel } from '../analysis/channels';
import { absorbedBy, narrowedLike, turnedLike, withBatchNormOf } from '../analysis/counterpart';
import {
  addDifferences,
  compareSlice,
  measuresOf,
  NO_DIFFERENCE,
  type Compared,
  type DifferenceSums,
} from '../analysis/difference';
import { scanHistogram } from '../analysis/histogram';
import { scanRanges } from '../analysis/ranges';
import { matrixOf, valueTile } from '../analysis/tiles';
import type { Values } from '../analysis/values';
import { findRecordedBase } from '../checkpoint/lora/base';
import { isAdapter } from '../checkpoint/lora/contents';
import { matchTensors, sameShape } from '../checkpoint/names';
import { floatView } from '../checkpoint/quantized';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import { differByVocabulary, unequalVocabularies } from '../checkpoint/vocabulary';
import { mapConcurrently, runOn, type Context } from '../compute/context';
import { elementCount, isFloat, isNumeric } from '../compute/dtypes';
import { sum } from '../compute/numbers';
import { SLICE, split, whole } from '../compute/spans';
import type { DiffRequest, ModelDiff, TensorPair, TensorPairRequest } from '../protocol/diff';
import { InputError } from '../protocol/errors';
import { formatList, formatShape, plural } from '../protocol/format';
import type { Tile, TileRequest } from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { RecentCache } from './cache';
import { cacheKey, openAsStored, openModel, openModels } from './models';

interface Pair {
  a: Tensor;
  b: Tensor;
  base?: Tensor;
  /** What is compared: all of both, or the rows of the smaller vocabulary. */
  shape: number[];
}

interface Pairing extends Omit<ModelDiff, 'overall' | 'tensors'> {
  pairs: Map<string, Pair>;
}

const pairings = new RecentCache<Pairing>(8);

/** A graph that we wrote keeps its shapes, axes and activation ranges under numbered names. */
function weightNames(tensors: Tensor[]): string[] {
  return tensors
    .filter(({ name, count }) => count > 8 || !/^constant~\d+$/.test(name))
    .map(({ name }) => name);
}

function quantizationNotes({ label, tensors, quantization }: Checkpoint): string[] {
  const views = tensors.filter(({ quantized }) => quantized).length;
  if (views > 0)
    return [`${label} is quantized, and is compared by the dequantized values of its codes.`];
  return quantization
    ? [`${label} is quantized (${quantization}); its tensors are compared as they are stored.`]
    : [];
}

/** Where one side has a BatchNorm folded in, the other takes it on too. */
function foldAlike(pairing: Pairing, a: Checkpoint, b: Checkpoint, base?: Checkpoint): void {
  for (const [side, other, model] of [
    ['a', 'b', a],
    ['b', 'a', b],
  ] as const) {
    const reasons = new Map<string, string>();
    let folded = 0;
    for (const pair of pairing.pairs.values()) {
      const like = pair[other];
      const tensor = withBatchNormOf({ tensor: pair[side], model }, like);
      if (!tensor) continue;
      pair[side] = tensor;
      pair.base &&= base && withBatchNormOf({ tensor: pair.base, model: base }, like);
      folded++;
      for (const [name, reason] of absorbedBy(like)) reasons.set(name, reason);
    }
    if (folded === 0) continue;
    for (const list of ['onlyInA', 'onlyInB'] as const) {
      for (const name of pairing[list]) {
        const reason = reasons.get(name);
        if (reason) pairing.skipped.push({ name, reason });
      }
      pairing[list] = pairing[list].filter((name) => !reasons.has(name));
    }
    pairing.notes.push(
      `BatchNorm is folded into ${plural(folded, 'weight')} of ${model.label}, as it is in ${pairing.labels[other]}, so that their error is the quantization's alone.`,
    );
  }
}

/** A bare adapter goes onto the base: the one given, the other side's, its own, or else the other side. */
async function openSides({ a, b, base }: DiffRequest): Promise<Checkpoint[]> {
  const sides = [await openAsStored(a), await openAsStored(b)];
  if (base !== undefined) {
    const origin = await openModel(base);
    return [...(await openModels([a, b], origin)), origin];
  }
  const model = sides.find((side) => !isAdapter(side));
  const knowsItsBase = sides.some((side) => isAdapter(side) && findRecordedBase(side.path));
  if (model) return openModels([a, b], model.adapted?.base ?? (knowsItsBase ? undefined : model));
  // Two adapters that cannot be applied still have their own tensors to compare.
  return openModels([a, b]).catch((error: unknown) => {
    if (error instanceof InputError) return sides;
    throw error;
  });
}

function adapterNotes(model: Checkpoint): string[] {
  if (model.adapted)
    return [`${model.label} is an adapter, applied to ${model.adapted.base.label}.`];
  return isAdapter(model)
    ? [
        `${model.label} is an adapter, compared by its own tensors. To compare adapted weights, name the base.`,
      ]
    : [];
}

async function pairUp(request: DiffRequest): Promise<Pairing> {
  const stored = await openSides(request);
  const [wideA, wideB] = stored.map(floatView);
  const [a, b] = [narrowedLike(wideA, wideB) ?? wideA, narrowedLike(wideB, wideA) ?? wideB];
  const base = stored.map(floatView).at(2);
  return pairings.remember(cacheKey(stored), () => {
    const inB = matchTensors(a, b);
    const inBase = base && matchTensors(a, base);
    if (inB.size === 0 && a.tensors.length + b.tensors.length > 0) {
      const example = formatList(
        b.tensors.map(({ name }) => name),
        3,
      );
      throw new InputError(
        a.path,
        `It has no tensor in common with ${b.path}, which has ${example || 'none'}.`,
        'Compare two checkpoints of one architecture.',
      );
    }
    const vocabularies = unequalVocabularies(a, b);
    const matched = new Set(inB.values());
    const pairing: Pairing = {
      labels: { a: a.label, b: b.label },
      pairs: new Map(),
      onlyInA: weightNames(a.tensors.filter((tensor) => !inB.has(tensor))),
      onlyInB: weightNames(b.tensors.filter((tensor) => !matched.has(tensor))),
      skipped: [],
      notes: [...a.warnings, ...b.warnings],
    };
    for (const tensor of a.tensors) {
      const match = inB.get(tensor);
      if (!match) continue;
      const [inA, inOther] = [
        { tensor, model: a },
        { tensor: match, model: b },
      ];
      const [ours, theirs] = [turnedLike(inA, inOther), turnedLike(inOther, inA)];
      const { name } = ours;
      if (!isNumeric(ours.dtype) || !isNumeric(theirs.dtype)) {
        pairing.skipped.push({
          name,
          reason: `${ours.dtype} and ${theirs.dtype} are not both real numbers`,
        });
      } else if (!sameShape(ours, theirs) && !differByVocabulary(ours, theirs, vocabularies)) {
        pairing.skipped.push({
          name,
          reason: `${formatShape(ours.shape)} against ${formatShape(theirs.shape)}`,
        });
      } else {
        const smaller = ours.count <= theirs.count ? ours : theirs;
        const origin = inBase?.get(tensor);
        const usable =
          origin &&
          isNumeric(origin.dtype) &&
          (sameShape(origin, ours) || sameShape(origin, theirs));
        pairing.pairs.set(name, {
          a: ours,
          b: theirs,
          base: usable ? origin : undefined,
          shape: smaller.shape,
        });
      }
    }
    if (a !== wideA || b !== wideB)
      pairing.notes.push(
        `Channels were removed, so only those that ${a === wideA ? a.label : b.label} kept are compared.`,
      );
    const renamed = [...inB].filter(([ours, theirs]) => ours.name !== theirs.name).length;
    if (renamed > 0)
      pairing.notes.push(`${plural(renamed, 'tensor')} matched under another name in ${b.label}.`);
    if (vocabularies)
      pairing.notes.push(
        `The vocabularies have ${vocabularies.join(' and ')} rows; the rows that both have are compared.`,
      );
    pairing.notes.push(...[a, b].flatMap(quantizationNotes), ...[a, b].flatMap(adapterNotes));
    foldAlike(pairing, a, b, base);
    return pairing;
  });
}

function sourcesOf({ a, b, base, shape }: Pair): Compared {
  const count = elementCount(shape);
  return { a: { ...a.source(), count }, b: { ...b.source(), count }, base: base?.source() };
}

/** What attention masks are filled with, such as -10000 or float32's lowest, outweighs any model. */
function isMaskValue({ a }: Pair, { squaredB, squaredGap }: DifferenceSums): boolean {
  return squaredGap === 0 && Math.sqrt(squaredB) >= (a.count === 1 ? 1e4 : 1e30);
}

export async function diffModels(request: DiffRequest, context: Context): Promise<ModelDiff> {
  const { pairs, ...pairing } = await pairUp(request);
  const compared = [...pairs.values()];
  const meter = new ProgressMeter(
    'Comparing',
    sum(compared.map(({ shape }) => elementCount(shape))),
    context.onProgress,
  );
  const sums = await mapConcurrently(context, compared, async (pair, forTensor) => {
    const sources = sourcesOf(pair);
    const slices = await mapConcurrently(
      forTensor,
      split(whole(sources.a.count), SLICE),
      async (slice, inner) => {
        const found = await runOn(inner, compareSlice, { ...sources, slice });
        meter.advance(slice.count);
        return found;
      },
    );
    return slices.reduce(addDifferences, NO_DIFFERENCE);
  });
  const ofWeights = sums.filter(
    (found, index) => isFloat(compared[index].a.dtype) && !isMaskValue(compared[index], found),
  );
  return {
    ...pairing,
    overall: measuresOf(ofWeights.reduce(addDifferences, NO_DIFFERENCE)),
    tensors: compared.map(({ a, shape }, index) => ({
      name: a.name,
      shape,
      matrix: matrixOf(shape),
      ...measuresOf(sums[index]),
    })),
  };
}

async function sidesOf(
  request: TensorPairRequest,
): Promise<{ shape: number[]; sides: [Values, Values] }> {
  const pair = (await pairUp(request)).pairs.get(request.tensor);
  if (!pair)
    throw new InputError(
      request.a,
      `"${request.tensor}" cannot be compared.`,
      'Choose a tensor that both models have.',
    );
  const { a, b, base } = sourcesOf(pair);
  const minus = request.fromBase ? base : undefined;
  return {
    shape: pair.shape,
    sides: [
      { source: a, minus },
      { source: b, minus },
    ],
  };
}

export async function tensorPair(
  request: TensorPairRequest,
  context: Context,
): Promise<TensorPair> {
  const { shape, sides } = await sidesOf(request);
  const layout = singleChannel(elementCount(shape));
  const meter = new ProgressMeter('Scanning', 4 * layout.inner, context.onProgress);
  const ranges = await mapConcurrently(context, sides, (values, inner) =>
    scanRanges(values, layout, inner, meter),
  );
  const ends = ranges.flatMap(({ min, max }) => (min === null || max === null ? [] : [min, max]));
  const [min, max] = ends.length > 0 ? [Math.min(...ends), Math.max(...ends)] : [0, 0];
  const [a, b] = await mapConcurrently(context, sides, (values, inner) =>
    scanHistogram(values, min, max, inner, meter),
  );
  return { histograms: [a, b], fromBase: sides[0].minus !== undefined };
}

export async function diffTile(
  request: TensorPairRequest & TileRequest,
  context: Context,
): Promise<Tile> {
  const { shape, sides } = await sidesOf(request);
  return valueTile(
    shape,
    [...sides, { source: sides[0].source, minus: sides[1].source }],
    request,
    context,
  );
}
