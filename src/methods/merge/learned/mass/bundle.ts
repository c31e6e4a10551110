// A routed merge: the base, each expert's pieces and head, and how an input picks among them.
import { createHash } from 'node:crypto';
import type { Entry, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import { addScaled, matrixOf, type Matrix } from '../../../../compute/linalg';
import type { Batch } from '../../../../data/types';
import type { Graph, Task, Value } from '../../../../graph/types';
import type { Sides } from '../../matrix/layers';
import { Flow } from '../activations';
import { pooledRows } from '../../../../data/batches';
import { asMatrix, asStored } from '../layers';
import { addMerged, type Piece } from './pieces';
import { residualsOf, type RouterSettings } from './router';

export const BUNDLE = { file: 'mass.bundle.safetensors', kind: 'mass_bundle' };
export const PIECES = 'pieces';
export const graphFile = ({ name }: { name: string }): string => `${name}.graph.onnx`;

export function digestOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

export type MatrixLayout = Sides & { isTransposed: boolean };

export interface RoutingPoint {
  /** The matrix whose singular vectors are the subspaces, and the first expert's name for its input. */
  layer: Value;
  input: Value;
  pooling: 'first' | 'mean';
  /** The same for all experts, since a larger subspace tends to win. */
  rank: number;
}

export interface Assembly {
  /** Those that are stored as pieces. Any other weight is stored as a whole change. */
  matrices: [Value, MatrixLayout][];
  lambda: number;
  orthogonalise: boolean;
}

export interface BundleFacts extends Assembly {
  /** Each expert's file of pieces repeats it, so that those of another merge are noticed. */
  id: string;
  /** `graph` is the digest of its graph's file. */
  experts: { name: string; task: Task; config?: Record<string, unknown>; graph: string }[];
  /** Tensors of the model beside it that are copies of a merged weight. */
  copies: [string, Value][];
  router: RoutingPoint & RouterSettings;
}

const SIDES = ['u', 'values', 'v'] as const;
const nameOf = (weight: Value, side: string): string => `${side}:${weight}`;
export const changeName = (weight: Value): string => nameOf(weight, 'change');

export function pieceEntries(weight: Value, piece: Piece): [string, Entry][] {
  return SIDES.map((side) => [
    nameOf(weight, side),
    side === 'values'
      ? { shape: [piece.values.length], values: piece.values }
      : { shape: [piece[side].rows, piece[side].columns], values: piece[side].data },
  ]);
}

/** Puts weights together for any set of experts. */
export class Assembler {
  readonly matrices: Map<Value, MatrixLayout>;

  /** `parts` are each expert's pieces, whole changes and own weights. */
  constructor(
    readonly assembly: Assembly,
    readonly readBase: (name: Value) => Float32Array,
    readonly parts: Part<unknown>[],
  ) {
    this.matrices = new Map(assembly.matrices);
  }

  /** It has no rows if the expert left the matrix as it was. */
  piece(expert: number, weight: Value, { outputs, inputs }: Sides): Piece {
    const part = this.parts[expert];
    const values = part.floats(nameOf(weight, 'values'));
    const rows = (side: string, width: number): Matrix<Float32Array> =>
      matrixOf(values.length, width, part.floats(nameOf(weight, side), [values.length, width]));
    return { u: rows('u', outputs), values, v: rows('v', inputs) };
  }

  /** TSV-M over the selected experts, on top of the base. */
  async merge(context: Context, weight: Value, selected: number[]): Promise<Float32Array> {
    const { lambda: scale, orthogonalise } = this.assembly;
    const [values, layout] = [this.readBase(weight), this.matrices.get(weight)];
    if (!layout) {
      for (const expert of selected) {
        const data = this.parts[expert].floats(changeName(weight), [values.length]);
        addScaled({ data: values }, { data }, scale / selected.length);
      }
      return values;
    }
    const matrix = asMatrix(layout, values);
    const pieces = selected.map((expert) => this.piece(expert, weight, layout));
    await addMerged(context, matrix, pieces, { scale, orthogonalise });
    return asStored(layout, matrix);
  }

  subspaces({ layer, rank }: Pick<RoutingPoint, 'layer' | 'rank'>): Matrix<Float32Array>[] {
    const layout = this.matrices.get(layer);
    if (!layout) throw new Error(`"${layer}" is not stored as pieces.`);
    return this.parts.map((_, expert) => {
      const { columns, data } = this.piece(expert, layer, layout).v;
      return matrixOf(rank, columns, data.subarray(0, rank * columns));
    });
  }
}

/** The first pass, which stops at the last of the points: per point, each example's residuals. */
export async function residualsAt(
  firstPass: { path: string; graph: Graph; read(name: Value): Float32Array },
  assembler: Assembler,
  points: RoutingPoint[],
  batches: Batch[],
  context: Context,
): Promise<number[][][]> {
  const subspaces = points.map((point) => assembler.subspaces(point));
  const found: number[][][] = points.map(() => []);
  await new Flow(firstPass, batches, firstPass.read, context).visit(
    points.map(({ input }) => input),
    (values, batch) =>
      points.forEach(({ input, pooling }, at) => {
        const rows = pooledRows(batches[batch], values[input], subspaces[at][0].columns, pooling);
        found[at].push(...rows.map((row) => residualsOf(row, subspaces[at])));
      }),
  );
  return found;
}
