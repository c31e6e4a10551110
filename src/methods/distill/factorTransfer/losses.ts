// The factors, and the losses of equations 3.1 to 3.4. Padding and filler have no part in any.
import { batchSize, realRows } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import type { Feeds, Value } from '../../../graph/types';
import { average, unitRows } from '../../../train/losses';
import { through, type Design } from './adapters';
import type { FactorParameters } from './index';
import { featureMap, type Tap } from './taps';

/** 1 for a real place and 0 for any other. It broadcasts over a feature map. */
export const REAL = 'factor~real';
/** The teacher's unit factors. */
export const TARGET = 'factor~target';

export function feedsWithMask(batch: Batch, { isPadded }: Tap): Feeds {
  const [examples, places] = [
    batchSize(batch),
    isPadded ? Object.values(batch.feeds)[0].shape[1] : 1,
  ];
  const real = realRows(batch, examples * places).map(Number);
  return { ...batch.feeds, [REAL]: floatTensor(real, [examples, 1, 1, places]) };
}

/** The loss shrinks with the root of a factor's length, and the thesis's 500 is for 2,048 numbers. */
export function usualBeta(length: number): number {
  return 500 * Math.sqrt(length / 2048);
}

/** L_rec, of a graph that has the input `REAL`. */
export function reconstructionLoss(
  builder: GraphBuilder,
  { taps, size, encoder, decoder }: Design,
  kind: FactorParameters['reconstruction'],
): Value {
  const features = featureMap(builder, taps.teacher, size);
  const rebuilt = through(builder, decoder, through(builder, encoder, features));
  const error = builder.op('Mul', [builder.op('Sub', [rebuilt, features]), REAL]);
  const errors =
    kind === 'squared' ? builder.op('Mul', [error, error]) : builder.op('Abs', [error]);
  return builder.op('Div', [average(builder, errors), average(builder, REAL)]);
}

/** Each example's factor as a row of length 1. */
export function unitFactor(builder: GraphBuilder, factor: Value): Value {
  return unitRows(builder, builder.op('Mul', [factor, REAL]));
}

export function factorOf(builder: GraphBuilder, design: Design, side: keyof Design['taps']): Value {
  const adapter = side === 'teacher' ? design.encoder : design.translator;
  return through(builder, adapter, featureMap(builder, design.taps[side], design.size));
}

/** L_FT: the mean, and not the sum, of the absolute differences from `TARGET`. */
export function transferLoss(builder: GraphBuilder, factor: Value): Value {
  const gaps = builder.op('Abs', [builder.op('Sub', [unitFactor(builder, factor), TARGET])]);
  return builder.op('Div', [average(builder, gaps), average(builder, REAL)]);
}
