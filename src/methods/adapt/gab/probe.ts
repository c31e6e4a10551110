// The boundary probe: each input's artificial sample, and what the model makes of both.
import type { Context } from '../../../compute/context';
import { allOf, sum } from '../../../compute/numbers';
import { randomFrom, seedFor } from '../../../compute/random';
import { split, whole } from '../../../compute/spans';
import { fixedSize } from '../../../data/tensors';
import { floatTensor } from '../../../graph/builder';
import type { Graph, HostTensor, Value, Weights } from '../../../graph/types';
import type { Deliverable } from '../../learning';
import { valuesOf } from '../../training/legs';
import { withNoise, type Boundary, type Nudge } from './boundary';
import { stacked, type Row } from './rows';

export interface Verdict extends Pick<Row, 'values' | 'shape'> {
  answer: number;
  confidence: number;
  logSumExp: number;
}

export interface Pair extends Record<'real' | 'artificial', Verdict> {
  index: number;
  isKept: boolean;
}

export interface Prober {
  path: string;
  boundary: Boundary;
  seed: number;
  batchSize: number;
  context: Context;
}

const SAMPLES_KIND = 'boundary-samples';

/** A model with a fixed batch size gets the last row again as filler. */
export function inBatches(
  rows: Pick<Row, 'values' | 'shape'>[],
  { inputs }: Graph,
  batchSize: number,
): HostTensor[] {
  return [...split(whole(rows.length), batchSize)].map(({ start, count }) =>
    stacked(
      allOf(fixedSize(inputs[0], 0) ?? count).map((at) => rows[start + Math.min(at, count - 1)]),
    ),
  );
}

function verdictOn(values: Float32Array, shape: number[], logits: Float32Array): Verdict {
  const top = logits.reduce((most, logit) => Math.max(most, logit));
  const rest = Math.log(sum(Array.from(logits, (logit) => Math.exp(logit - top))));
  const answer = logits.indexOf(top);
  return { values, shape, answer, confidence: Math.exp(-rest), logSumExp: top + rest };
}

export async function probe(
  { path, boundary, seed, batchSize, context }: Prober,
  weights: Weights,
  rows: Row[],
): Promise<Pair[]> {
  const { graph, model, logits, artificial, artificialLogits, kept } = boundary;
  const random = randomFrom(seedFor(seed, 'probe'));
  const feeds = inBatches(rows, model, batchSize).map((x) => withNoise(model, x, random));
  const wanted = [logits, artificial, artificialLogits, kept];
  const found = await valuesOf({ path, graph }, weights, wanted, feeds, context);
  return rows.map(({ index, values, shape }, at) => {
    const rowOf = (name: Value): Float32Array => {
      const { data, shape: sizes } = found[Math.floor(at / batchSize)][name];
      const [size, row] = [data.length / sizes[0], at % batchSize];
      return (data as Float32Array).subarray(row * size, (row + 1) * size);
    };
    return {
      index,
      real: verdictOn(values, shape, rowOf(logits)),
      artificial: verdictOn(rowOf(artificial), shape, rowOf(artificialLogits)),
      isKept: rowOf(kept)[0] === 1,
    };
  });
}

/** The shares of the samples that are near enough to the boundary to be kept, and that have crossed it. */
export function summaryOf(pairs: Pair[]): Record<'kept' | 'crossed', number> {
  const share = (holds: (pair: Pair) => boolean): number =>
    pairs.filter(holds).length / pairs.length;
  return {
    kept: share(({ isKept }) => isKept),
    crossed: share(({ real, artificial }) => real.answer !== artificial.answer),
  };
}

/** A row for each input, in the model's input units. */
export function samplesFile(pairs: Pair[], nudge: Nudge): Deliverable {
  const column = (of: (pair: Pair) => number): HostTensor => floatTensor(pairs.map(of));
  const tensors = {
    inputs: stacked(pairs.map(({ real }) => real)),
    answers: column(({ real }) => real.answer),
    confidences: column(({ real }) => real.confidence),
    samples: stacked(pairs.map(({ artificial }) => artificial)),
    sample_answers: column(({ artificial }) => artificial.answer),
    sample_confidences: column(({ artificial }) => artificial.confidence),
    kept: column(({ isKept }) => Number(isKept)),
  };
  return {
    file: `${SAMPLES_KIND}.safetensors`,
    kind: SAMPLES_KIND,
    contents: {
      facts: { ...nudge, indices: pairs.map(({ index }) => index) },
      entries: Object.entries(tensors).map(([name, { shape, data }]) => [
        name,
        { shape, values: data as Float32Array },
      ]),
    },
  };
}
