// One model as the methods that compress it see it.
import type { ManifestEntry } from '../../checkpoint/manifest';
import type { Checkpoint, TensorSource } from '../../checkpoint/types';
import type { Graph, Node, Task, Value } from '../../graph/types';
import type { LayerKind } from '../../protocol/quantize';
import type { Layout } from './layout';

/** A node that applies a layer: a Conv, ConvTranspose, Gemm, MatMul or Gather. */
export interface Use {
  node: Node;
  /** What it multiplies by the weights, or the ids that it looks up. */
  input: Value;
  output: Value;
  /** A weight with a value per channel, which the node or the Add after a MatMul adds. */
  bias?: Value;
}

/** A weight tensor that can be quantized or pruned. */
export interface Layer extends Layout {
  name: Value;
  module: string;
  kind: LayerKind;
  shape: number[];
  /** The axis of the output channels. */
  axis: number;
  /** Several where the weights are shared; none without a graph. */
  uses: Use[];
  /** Other nodes read the weights too, such as those of a subgraph. */
  readElsewhere: boolean;
}

/** A graph that is ready to be worked on: its layers read float32 weights directly. */
export interface Prepared {
  graph: Graph;
  /** Where each weight's values come from. A folded one's carry the BatchNorm's factors. */
  sources: Map<Value, TensorSource>;
}

export interface Model {
  checkpoint: Checkpoint;
  layers: Layer[];
  /** Absent where the plan needs no graph. */
  prepared?: Prepared;
  /** What its first output is. Absent without a graph. */
  task?: Task;
  /** The graph with its BatchNorm nodes, whose values have the same names. */
  unfolded?: Graph;
  /** By the layer that took one on. */
  folds: Map<Value, NonNullable<ManifestEntry['batchNorm']>>;
  notes: string[];
}
