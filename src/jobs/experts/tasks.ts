// The pieces of the work on a mixture of experts that run on the pool's threads.
import { withReader, type TensorReader } from '../../checkpoint/reader';
import type { TensorSink } from '../../checkpoint/types';
import { withWriter, type TensorWriter } from '../../checkpoint/writer';
import { LARGEST_FLOAT32 } from '../../compute/dtypes';
import { kernels, type Pointer } from '../../compute/kernels';
import { allocateVector, allocateZeroed, CHUNK, padded, Rows } from '../../compute/memory';
import { split, whole, type Span } from '../../compute/spans';
import { defineTask } from '../../compute/tasks';
import { blend } from '../../methods/merge/geometric/blend';
import { GramMeter } from '../../methods/merge/geometric/measure';
import { InputError } from '../../protocol/errors';
import { readPiece, type Piece } from './pieces';

/** Shorter than a chunk, since a layer may have hundreds of experts in memory at once. */
const RUN = CHUNK / 4;

export interface PartOrder {
  experts: Piece[];
  /** Absent for zero. */
  base?: Piece;
  slice: Span;
}

function isFinite(values: Pointer, { count }: Span): boolean {
  return kernels.allWithin(values, -LARGEST_FLOAT32, LARGEST_FLOAT32, count) === 1;
}

/** Without a piece, `out` stays as it is. */
function readFinite(reader: TensorReader, piece: Piece | undefined, run: Span, out: Pointer): void {
  if (!piece || isFinite(readPiece(reader, piece, run, out), run)) return;
  throw new InputError(
    piece.source.path,
    `Tensor "${piece.source.tensor}" has NaN or infinity.`,
    'Its training probably diverged; use an earlier checkpoint.',
  );
}

function overflowError({ source }: Piece, { dtype }: TensorSink): InputError {
  return new InputError(
    `Tensor "${source.tensor}"`,
    `Its merged values are too large for ${dtype}.`,
    'Lower gamma, momentum or routed_scale.',
  );
}

/** Calls `work` with the base and the experts' changes from it, for each run of the slice. */
function forEachRun(
  reader: TensorReader,
  order: PartOrder,
  work: (run: Span, changes: Pointer[], base: Pointer) => void,
): void {
  const changes = new Rows(order.experts.length, RUN).pointers;
  const base = allocateZeroed(RUN * 4);
  for (const run of split(order.slice, RUN)) {
    readFinite(reader, order.base, run, base);
    changes.forEach((change, expert) => {
      readFinite(reader, order.experts[expert], run, change);
      if (order.base) kernels.subtract(change, change, base, padded(run.count));
    });
    work(run, changes, base);
  }
}

/** The Gram matrix of the experts' changes. */
export const measureExperts = defineTask('measureExperts', (order: PartOrder): number[] =>
  withReader((reader) => {
    const meter = new GramMeter(order.experts.length);
    forEachRun(reader, order, (run, changes) => meter.add(changes, whole(run.count)));
    return meter.take().products;
  }),
);

export interface StepOrder extends PartOrder {
  /** The step is the sum of the changes, each times its coefficient. */
  coefficients: number[];
  gamma: number;
  sink: TensorSink;
  /** Each list is the real and the imaginary part. In the first layer there is no `earlier`. */
  momentum?: { beta: number[]; earlier: (Piece | undefined)[]; sinks: TensorSink[] };
}

function withWriters(
  sinks: TensorSink[],
  work: (writers: TensorWriter[]) => void,
  opened: TensorWriter[] = [],
): void {
  if (opened.length === sinks.length) return work(opened);
  withWriter(sinks[opened.length], (writer) => withWriters(sinks, work, [...opened, writer]));
}

/** Writes base + gamma * step. With momentum m, m = beta * m + step, and its real part is the step. */
export const stepBase = defineTask('stepBase', (order: StepOrder): void => {
  const { coefficients, gamma, sink, momentum } = order;
  const [step, imaginary, moved] = new Rows(3, RUN).pointers;
  const earlier = [allocateZeroed(RUN * 4), allocateZeroed(RUN * 4)];
  withReader((reader) =>
    withWriters([sink, ...(momentum?.sinks ?? [])], (writers) =>
      forEachRun(reader, order, (run, changes, base) => {
        const length = padded(run.count);
        blend(step, changes, coefficients, length);
        if (momentum) {
          const [betaReal, betaImaginary] = momentum.beta;
          earlier.forEach((out, at) => readFinite(reader, momentum.earlier[at], run, out));
          kernels.addScaled(step, step, earlier[0], betaReal, length);
          kernels.addScaled(step, step, earlier[1], -betaImaginary, length);
          kernels.scale(imaginary, earlier[0], betaImaginary, length);
          kernels.addScaled(imaginary, imaginary, earlier[1], betaReal, length);
        }
        kernels.addScaled(moved, base, step, gamma, length);
        writers.forEach((writer, at) => {
          const values = [moved, step, imaginary][at];
          if (!isFinite(values, run) || !writer.write(values, run))
            throw overflowError(order.experts[0], sink);
        });
      }),
    ),
  );
});

/** `width` values of each row of an output: those of a piece times a factor, or else zeros. */
export interface Segment {
  width: number;
  from?: { piece: Piece; factor: number };
}

/** Writes matrices side by side. With one row, that is one after the other. */
export const joinSegments = defineTask(
  'joinSegments',
  ({ rows, segments, sink }: { rows: number; segments: Segment[]; sink: TensorSink }): void => {
    const [values, zeros] = [allocateVector(), allocateZeroed(CHUNK * 4)];
    let written = 0;
    withReader((reader) =>
      withWriter(sink, (writer) => {
        for (let row = 0; row < rows; row++) {
          for (const { width, from } of segments) {
            for (const run of split({ start: row * width, count: width }, CHUNK)) {
              const place = { start: written, count: run.count };
              written += run.count;
              if (!from) {
                writer.write(zeros, place);
                continue;
              }
              readFinite(reader, from.piece, run, values);
              kernels.scale(values, values, from.factor, run.count);
              if (!isFinite(values, run) || !writer.write(values, place))
                throw overflowError(from.piece, sink);
            }
          }
        }
      }),
    );
  },
);
