// What a bundle stores: each expert's pieces, and the first-pass model.
import type { Contents, Entry } from '../../../../checkpoint/parts';
import { innerProduct, matrixOf } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import type { Value } from '../../../../graph/types';
import { ProgressMeter } from '../../../../protocol/progress';
import { sidesOf } from '../../matrix/layers';
import { energyOf, roundingNoise } from '../../matrix/pipeline';
import { rankOf } from '../../matrix/singular';
import { spectrumOf } from '../charts';
import { asMatrix, type Layer } from '../layers';
import { changeOf, type Expert, type Lesson, type Studio } from '../lesson';
import { Assembler, changeName, pieceEntries, type MatrixLayout } from './bundle';
import { pieceOf } from './pieces';

export interface Cutting {
  matrices: Map<Value, MatrixLayout>;
  /** Those that could be routed on. */
  layers: Layer[];
  cap?: number;
}

export interface PieceFacts {
  /** By layer that could be routed on. */
  ranks: number[];
  spectra: [number, number][][];
}

export interface FirstPassFacts {
  /** Of whole changes, expert by expert. */
  cosines: number[][];
  /** Per expert, in how many tensors the filter left it out. */
  dropped: number[];
}

export function matricesOf({ merged, experts }: Lesson): Map<Value, MatrixLayout> {
  return new Map(
    [...merged].flatMap(([name, tensor]) => {
      const sides = sidesOf(tensor);
      const isTransposed = tensor.channelAxis === 1;
      return sides && rankOf(sides, experts.length) > 0 ? [[name, { ...sides, isTransposed }]] : [];
    }),
  );
}

/** An expert's pieces, its whole changes to the other weights, and its own weights. */
export async function cutExpert(
  studio: Studio,
  expert: Expert,
  { matrices, layers, cap }: Cutting,
  meter: ProgressMeter,
): Promise<Contents<PieceFacts>> {
  const { context, seed, merged, experts } = studio;
  const entries: [string, Entry][] = [];
  const facts: PieceFacts = { ranks: layers.map(() => 0), spectra: layers.map(() => []) };
  for (const [name, { count }] of merged) {
    const [change, layout] = [changeOf(studio, expert, name), matrices.get(name)];
    meter.advance(count);
    if (!layout) {
      entries.push([changeName(name), { shape: [count], values: change }]);
      continue;
    }
    const k = rankOf(layout, experts.length, cap);
    const none = (columns: number): ReturnType<typeof asMatrix> =>
      matrixOf(0, columns, new Float32Array());
    const piece = change.some((value) => value !== 0)
      ? await pieceOf(context, asMatrix(layout, change), k, {
          seed: k === cap ? seed : undefined,
          noise: roundingNoise(layout, energyOf(studio.readBase(name))),
        })
      : {
          u: none(layout.outputs),
          v: none(layout.inputs),
          values: new Float32Array(),
          spectrum: [],
        };
    entries.push(...pieceEntries(name, piece));
    const place = layers.findIndex((layer) => layer.name === name);
    if (place < 0) continue;
    facts.ranks[place] = piece.values.length;
    facts.spectra[place] = spectrumOf(piece.spectrum);
  }
  for (const [name, shape] of expert.graph.weights)
    if (!merged.has(name)) entries.push([name, { shape, values: expert.read(name) }]);
  return { facts, entries };
}

/** Goes through the experts in order, and accepts one unless it repeats one already accepted. */
export function withoutRedundant(cosines: number[][], limit: number): number[] {
  const accepted: number[] = [];
  cosines.forEach((row, expert) => {
    if (accepted.every((other) => row[other] < limit)) accepted.push(expert);
  });
  return accepted;
}

function cosinesOf(products: number[][]): number[][] {
  return products.map((row, a) =>
    row.map((product, b) => product / Math.sqrt(products[a][a] * products[b][b]) || 0),
  );
}

export async function mergeFirstPass(
  studio: Studio,
  assembler: Assembler,
  redundancy: number,
  meter: ProgressMeter,
): Promise<Contents<FirstPassFacts>> {
  const { context, merged, experts } = studio;
  const entries: [string, Entry][] = [];
  const totals = experts.map(() => experts.map(() => 0));
  const dropped = experts.map(() => 0);
  for (const [name, { shape, count }] of merged) {
    const changes = experts.map((expert) => changeOf(studio, expert, name));
    const products = changes.map((a) => changes.map((b) => innerProduct(a, b)));
    products.forEach((row, a) => row.forEach((product, b) => (totals[a][b] += product)));
    const accepted = withoutRedundant(cosinesOf(products), redundancy);
    for (const expert of experts.keys()) if (!accepted.includes(expert)) dropped[expert]++;
    entries.push([name, { shape, values: await assembler.merge(context, name, accepted) }]);
    meter.advance(count);
  }
  return { facts: { cosines: cosinesOf(totals), dropped }, entries };
}

export function multiplicationsOfCuts({ matrices, cap }: Cutting, experts: number): number {
  const each = [...matrices.values()].map((sides) => {
    const k = rankOf(sides, experts, cap);
    const short = Math.min(sides.outputs, sides.inputs);
    return sides.outputs * sides.inputs * (k === cap ? 16 * (k + 10) : 4 * short + 2 * k);
  });
  return experts * sum(each);
}
