// The pieces of a merge that run on the pool's threads.
import { Tally, type Counts } from '../../analysis/tally';
import { poolBand, type Band } from '../../analysis/tiles';
import { withReader } from '../../checkpoint/reader';
import type { TensorSink } from '../../checkpoint/types';
import { withWriter, type TensorWriter } from '../../checkpoint/writer';
import { kernels } from '../../compute/kernels';
import { allocateVector, CHUNK, floatsAt, padded, Rows } from '../../compute/memory';
import { split, whole, type Span } from '../../compute/spans';
import { defineTask } from '../../compute/tasks';
import { InputError } from '../../protocol/errors';
import type { Findings } from '../../protocol/merge';
import { TensorMerger, type MergeOrder } from './merger';

export const prepareTensor = defineTask('prepareMerge', (order: MergeOrder): unknown =>
  withReader((reader) => new TensorMerger(reader, order).prepare()),
);

export interface SliceOrder {
  order: MergeOrder;
  /** Absent for the whole tensor, which the task then prepares itself. */
  part?: { slice: Span; prepared: unknown };
  /** Absent when the merge is only measured. */
  sink?: TensorSink;
  /** Also count the agreement of each pair of experts, and the change kept of each. */
  detailed: boolean;
}

export type Merged = Counts & { findings?: Findings };

function mergeChunks({ order, part, sink, detailed }: SliceOrder, writer?: TensorWriter): Merged {
  return withReader((reader) => {
    const merger = new TensorMerger(reader, order);
    const { slice, prepared } = part ?? {
      slice: whole(order.base.count),
      prepared: merger.prepare(),
    };
    const tally = new Tally(order.experts.length);
    const changes = detailed ? new Rows(order.experts.length) : undefined;
    for (const chunk of split(slice, CHUNK)) {
      const length = padded(chunk.count);
      // Votes are changes from a base.
      if (order.tensor.hasBase || detailed) {
        merger.combine(chunk, prepared, changes);
        tally.countVotes(merger.experts, merger.step, merger.method.winner, length);
      } else merger.merge(chunk, prepared);
      if (changes) {
        tally.countAgreement(merger.experts, length);
        tally.measureChangeKept(changes, merger.step, merger.lambda, length);
      }
      if (sink && writer && !writer.write(merger.merged, chunk)) {
        const problem = `Merged values of "${order.base.tensor}" are too large for ${sink.dtype}.`;
        throw new InputError(
          sink.path,
          problem,
          'Lower lambda or the weights, or set out_dtype to float32.',
        );
      }
    }
    return { ...tally.counts(), findings: part ? undefined : merger.method.findings?.(prepared) };
  });
}

export const mergeSlice = defineTask('mergeSlice', (slice: SliceOrder): Merged =>
  slice.sink ? withWriter(slice.sink, (writer) => mergeChunks(slice, writer)) : mergeChunks(slice),
);

/** The merged values themselves, for a candidate that is run rather than written. */
export const mergeValues = defineTask(
  'mergeValues',
  ({
    order,
    prepared,
    slice,
  }: {
    order: MergeOrder;
    prepared: unknown;
    slice: Span;
  }): Float32Array =>
    withReader((reader) => {
      const merger = new TensorMerger(reader, order);
      const values = new Float32Array(slice.count);
      for (const chunk of split(slice, CHUNK)) {
        merger.merge(chunk, prepared);
        values.set(floatsAt(merger.merged, chunk.count), chunk.start - slice.start);
      }
      return values;
    }),
);

/** Layers: the share of conflicts, and the merged change. */
export const poolConflicts = defineTask(
  'poolConflicts',
  ({
    order,
    prepared,
    band,
  }: {
    order: MergeOrder;
    prepared: unknown;
    band: Band;
  }): Float32Array[] =>
    withReader((reader) => {
      const merger = new TensorMerger(reader, order);
      const [conflicts, change] = [allocateVector(), allocateVector()];
      return poolBand(band, ['mean', 'extreme'], (run) => {
        merger.combine(run, prepared);
        kernels.markConflicts(conflicts, ...merger.experts.span, run.count);
        kernels.scale(change, merger.step, merger.lambda, run.count);
        return [conflicts, change];
      });
    }),
);
