// Writes the dense model, a layer at a time. A merged layer waits in a scratch file in float32, from
// which propagation also reads its base and momentum, so memory does not grow with a matrix.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { copyTensor } from '../../checkpoint/copy';
import { sinkOf, type Sinks } from '../../checkpoint/layout';
import { openCheckpoint } from '../../checkpoint/open';
import { inNaturalOrder } from '../../checkpoint/order';
import { layOutSafetensors, layOutShards } from '../../checkpoint/safetensors/write';
import type { Checkpoint, TensorShape } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import type { ProgressMeter } from '../../protocol/progress';
import { copySideFiles, writeConfig } from '../sideFiles';
import { slicesOf, type BargainedLayer } from './bargaining';
import { ZERO_BASE, type LayerBase } from './baseExpert';
import { shapesOf, type DensePlan, type JoinedMatrix } from './densePlan';
import { partsOf } from './find';
import type { ExpertOptions } from './options';
import { wholePiece, type Piece } from './pieces';
import { joinSegments, stepBase, type Segment, type StepOrder } from './tasks';

function momentumNames(part: string): string[] {
  return [`${part}.real`, `${part}.imaginary`];
}

function* stepOrders(
  { layer, deals }: BargainedLayer,
  base: LayerBase,
  sinks: Sinks,
  options: ExpertOptions,
): Generator<StepOrder> {
  const angle = (options.momentum_angle * Math.PI) / 180;
  const beta = [options.momentum * Math.cos(angle), options.momentum * Math.sin(angle)];
  for (const [matrix, { agreed, weights, shares }] of deals.entries()) {
    // Without an agreement the raw step has no length to take.
    const coefficients = options.raw_step ? weights.map((weight) => (agreed ? weight : 0)) : shares;
    for (const part of layer.matrices[matrix].parts) {
      const momentum = (): StepOrder['momentum'] => ({
        beta,
        earlier: momentumNames(part.name).map((name) => base.pieces.get(name)),
        sinks: momentumNames(part.name).map((name) => sinkOf(sinks, name)),
      });
      for (const slice of slicesOf(part)) {
        yield {
          experts: part.experts,
          base: base.pieces.get(part.name),
          slice,
          coefficients,
          gamma: options.gamma,
          sink: sinkOf(sinks, part.name),
          momentum: options.momentum > 0 ? momentum() : undefined,
        };
      }
    }
  }
}

function segmentsOf(matrix: JoinedMatrix, merged: Map<string, Piece>): Segment[] {
  const { shape, axis, blocks } = matrix;
  const perUnit = axis === 0 ? shape[1] : 1;
  const segments = blocks.map(({ from, factor }) => {
    const piece = 'experts' in from ? merged.get(from.name) : wholePiece(from);
    if (!piece) throw new Error(`"${matrix.name}" has not been merged.`);
    return { width: from.shape[axis] * perUnit, from: { piece, factor } };
  });
  return [...segments, { width: shape[axis] * perUnit - sum(segments.map(({ width }) => width)) }];
}

export class DenseWriter {
  private readonly sinks: Sinks;
  private layersWritten = 0;

  constructor(
    private readonly plan: DensePlan,
    private readonly options: ExpertOptions,
    private readonly folder: string,
    private readonly scratch: string,
  ) {
    const shapes = inNaturalOrder(shapesOf(plan), ({ name }) => name);
    this.sinks = layOutShards(folder, shapes, new Map(), options.shard_size);
  }

  /** Returns the base of the next layer, for propagation. It lasts until that one is written. */
  async writeLayer(
    bargained: BargainedLayer,
    base: LayerBase,
    meter: ProgressMeter,
    context: Context,
  ): Promise<LayerBase> {
    const { layer } = bargained;
    const shapes = partsOf(layer).flatMap(({ name, shape }) =>
      [name, ...(this.options.momentum > 0 ? momentumNames(name) : [])].map(
        (each): TensorShape => ({ name: each, shape, dtype: 'F32' }),
      ),
    );
    const path = this.scratchFile(this.layersWritten++);
    const sinks = layOutSafetensors(path, shapes, new Map());
    // A mean is a whole step from any base, and from zero it is rounded least.
    const from = this.options.form === 'mean' ? ZERO_BASE : base;
    const orders = stepOrders(bargained, from, sinks, this.options);
    await mapConcurrently(context, orders, async (order, inner) => {
      await runOn(inner, stepBase, order);
      meter.advance(order.slice.count * layer.experts);
    });
    rmSync(this.scratchFile(this.layersWritten - 2), { force: true });

    const { tensors } = await openCheckpoint(path);
    const pieces = new Map(tensors.map((tensor) => [tensor.name, wholePiece(tensor)]));
    const matrices = this.plan.joined.filter((matrix) => matrix.layer === layer);
    await this.writeMatrices(matrices, pieces, context);
    return { kind: 'propagated', pieces };
  }

  /** Everything but the layers that had experts. */
  async writeRest(model: Checkpoint, meter: ProgressMeter, context: Context): Promise<void> {
    const matrices = this.plan.joined.filter(({ layer }) => !layer);
    await this.writeMatrices(matrices, new Map(), context);
    await mapConcurrently(context, this.plan.copied, async ([name, tensor], inner) => {
      await runOn(inner, copyTensor, { source: tensor.source(), sink: sinkOf(this.sinks, name) });
      meter.advance(tensor.count);
    });
    copySideFiles(model, this.folder);
    writeConfig(model, this.plan.fields, this.folder);
  }

  private scratchFile(layer: number): string {
    return join(this.scratch, `layer-${layer}.safetensors`);
  }

  private async writeMatrices(
    matrices: JoinedMatrix[],
    merged: Map<string, Piece>,
    context: Context,
  ): Promise<void> {
    await mapConcurrently(context, matrices, (matrix, inner) =>
      runOn(inner, joinSegments, {
        rows: matrix.axis === 0 ? 1 : matrix.shape[0],
        segments: segmentsOf(matrix, merged),
        sink: sinkOf(this.sinks, matrix.name),
      }),
    );
  }
}
