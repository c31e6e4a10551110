// A checkpoint as its headers describe it, and what a scan of its values finds.
import type { Granularity } from './quantize';

export type ModelFormat = 'safetensors' | 'onnx';

/** The weights that a tensor of codes stands for. */
export interface Quantized {
  name: string;
  shape: number[];
  bits: number;
  granularity: Granularity;
  /** How many weights share a scale, with the granularity "group". */
  groupSize?: number;
}

export interface TensorInfo {
  name: string;
  dtype: string;
  shape: number[];
  bytes: number;
  /** Set on codes that can be dequantized. */
  quantized?: Quantized;
}

/** A PEFT adapter, as its config describes it. */
export interface AdapterSummary {
  /** Its `peft_type`, such as LORA. */
  type: string;
  rank: number | null;
  alpha: number | null;
  /** Such as DoRA, rsLoRA and ranks that differ by module. */
  features: string[];
  /** The kinds of module that have factors. */
  targets: string[];
  /** The base that its config names. */
  base: string | null;
  /** `MODEL+ADAPTER`, which opens the adapted weights, if the base is on this machine. */
  appliedPath?: string;
  /** The tensors shown are the adapted model's, not the adapter's own. */
  applied: boolean;
  /** All this in a sentence or two. */
  description: string;
}

export interface ModelSummary {
  /** The file that stands for the model: the weights, or the index of its shards. */
  path: string;
  label: string;
  format: ModelFormat;
  architecture?: string;
  fileCount: number;
  tensorCount: number;
  /** Codes count as the weights they stand for, and their scales and zero points not at all. */
  parameters: number;
  bytes: number;
  dtypes: { dtype: string; bytes: number }[];
  metadata: [key: string, value: string][];
  warnings: string[];
  /** A sentence on how the model is quantized, if it is. */
  quantization?: string;
  /** Set for an adapter, and for a model with one applied. */
  adapter?: AdapterSummary;
}

export interface ModelOverview extends ModelSummary {
  /** Size by kind of module, summed over the layers, largest first. */
  modules: { label: string; bytes: number }[];
  /** It records the merge that made it, and nothing was done to it afterwards. */
  merged: boolean;
  /** It records another job that made it from a model, such as a quantization. */
  hasOriginal: boolean;
}

export interface TreeNode {
  id: string;
  label: string;
  bytes: number;
  tensorCount: number;
  /** Set on leaves only. */
  tensor?: TensorInfo;
}

export interface TensorSearch {
  matches: TreeNode[];
  /** How many tensors match; `matches` holds the first of them. */
  total: number;
}

/** Over the finite values; null where there are none. */
export interface ValueSummary {
  min: number | null;
  max: number | null;
  mean: number | null;
  std: number | null;
  nonFinite: number;
  /** How many are exactly 0. */
  zeros: number;
}

/** Equal bins from `min` to `max`, the last one closed. */
export interface Histogram {
  min: number;
  max: number;
  counts: number[];
}

export interface TensorRisk {
  name: string;
  /** The widest channel's range over the median channel's. */
  spread: number | null;
  /** The value furthest from the mean, in standard deviations. */
  outlier: number | null;
  nonFinite: number;
}

/** Training leaves no layer with this share of exact zeros. */
export const NOTABLE_SPARSITY = 0.02;

export interface RiskScan {
  scanned: number;
  total: number;
  withNonFinite: number;
  /** The tensors most at risk, worst first. */
  worst: TensorRisk[];
  /** Of the float matrices scanned so far: their elements, and how many of those are 0. */
  weights: number;
  zeros: number;
  /** The first of them, in the model's order, that are notably sparse. */
  sparse: { name: string; sparsity: number }[];
}

export interface ChannelView {
  /** Null when the tensor is treated as one channel. */
  axis: number | null;
  count: number;
  /** Neighbouring channels share a bar when there are more than a chart can draw. */
  perBar: number;
  min: (number | null)[];
  max: (number | null)[];
  ranges: Histogram;
  widest: number;
}

export interface TensorDetail extends TensorInfo, ValueSummary, TensorRisk {
  channels: ChannelView;
  histogram: Histogram;
  matrix: MatrixSize;
  /** The values, shape and channels are those of the weights that the codes stand for. */
  dequantized?: true;
}

/** Relative weight error of symmetric round-to-nearest quantization. */
export interface RoundingError {
  bits: number;
  perTensor: number;
  perChannel: number;
}

/** A tensor seen as a matrix: its first axis by all the others. */
export interface MatrixSize {
  rows: number;
  columns: number;
}

export interface Region extends MatrixSize {
  row: number;
  column: number;
}

export interface TileRequest {
  region: Region;
  /** The most cells the caller can show. */
  size: MatrixSize;
}

/** A region pooled into cells, for one or more quantities. */
export interface Tile {
  region: Region;
  size: MatrixSize;
  layers: Float32Array[];
  /** True when rows were skipped to keep a very large region quick. */
  sampled: boolean;
}
