import type { BlockValues } from '../compute/blocks';
import type { Dtype } from '../compute/dtypes';
import type { Cut } from '../compute/topK';
import type { AdapterSummary, ModelFormat, Quantized } from '../protocol/model';
import type { AdaptedWeights } from './lora/weights';
import type { ManifestEntry } from './manifest';
import type { Coding } from './quantized/coding';
import type { Findings } from './quantized/layout';
import type { GatheredRows } from './tokens/rows';

/** Changes when a file does, so that a reader can tell it is no longer the one that was planned on. */
export type Stamp = string;

/** Where a tensor's elements are. Plain data, so it can be sent to a thread. */
export interface TensorSource {
  tensor: string;
  path: string;
  dtype: Dtype;
  count: number;
  storage: { offset: number; stamp: Stamp } | { bytes: Uint8Array };
  /** Set where the elements are computed from codes. They then have no `storage` of their own. */
  coding?: Coding;
  /** Set where the elements are computed from other tensors. They read as if stored in `dtype`. */
  derived?: AdaptedWeights | GatheredRows;
  /** What the elements are multiplied by as they are read, as a folded BatchNorm does. */
  factors?: BlockValues[];
  /** After that, the elements that it does not keep read as zero. */
  cut?: Cut;
}

/** Where a tensor's elements go, in a file that has been laid out already. */
export interface TensorSink {
  path: string;
  offset: number;
  dtype: Dtype;
}

export interface TensorShape {
  name: string;
  dtype: Dtype;
  shape: number[];
}

export interface Tensor extends TensorShape {
  count: number;
  bytes: number;
  /** The dotted place in the model: the name, unless an exporter replaced that with a number. */
  modulePath: string;
  /** The axis of the output channels; null for a scalar. */
  channelAxis: number | null;
  /** Set on codes, and on the float view of them. */
  quantized?: Quantized;
  /** On a view: what the manifest says of it. */
  recorded?: ManifestEntry;
  /** A function, because some formats have to decode a tensor before it can be read in parts. */
  source(): TensorSource;
}

/** The fields of a Hugging Face `config.json`. */
export type ModelConfig = Record<string, unknown>;

export interface WeightFiles {
  format: ModelFormat;
  tensors: Tensor[];
  /** Every file the weights are read from. */
  stamps: Map<string, Stamp>;
  metadata: Map<string, string>;
  warnings: string[];
  /** What shows that the model is quantized, if it is. */
  quantization?: string;
  /** The codes that its graph reads. */
  codesInGraph?: Findings;
}

export interface Checkpoint extends WeightFiles {
  /** The file that stands for the model: the weights, or the index of its shards. */
  path: string;
  label: string;
  /** Where its config and tokenizer would be. */
  folder: string;
  /** Where its tokenizer is instead, if an adapter brings one. */
  tokenizerFolder?: string;
  config?: ModelConfig;
  /** The fields of `config` that an adapter has changed, and that the folder's file lacks. */
  configChanges?: ModelConfig;
  /** Set where this is a view of another model with an adapter applied. */
  adapted?: { base: Checkpoint; adapter: AdapterSummary };
  byName: Map<string, Tensor>;
  /** What `floatView` returns, where that is not the checkpoint itself. */
  floats?: Checkpoint;
}
