// What a model that we quantized records of how its tensors relate to those it was made from.

/** Under this key, its header or its ONNX metadata holds the manifest as JSON. */
export const MANIFEST_KEY = 'weightsmith.quantization';
export const MANIFEST_VERSION = 1;

/** Under this key, a single safetensors file holds the `quantization_config` it has no config for. */
export const QUANTIZATION_CONFIG_KEY = 'quantization_config';

export interface ManifestEntry {
  /** The weight's name in the source. */
  name: string;
  /** The tensor that holds its codes. Absent where it is stored as floats under its own name. */
  codes?: string;
  /** The width of the grid, which may be less than the width that a code is stored in. */
  bits?: number;
  /** The graph multiplies by [inputs, outputs], and the source stores [outputs, inputs]. */
  transposed?: boolean;
  /** The source's BatchNorm tensors: each output channel took on scale / sqrt(variance + epsilon). */
  batchNorm?: { scale: string; variance: string; epsilon: number };
  /**
   * The graph multiplies each input channel by its entry of this tensor, and the weights that read
   * the channel were divided by it. `groups` is the convolution's.
   */
  inputFactors?: { tensor: string; groups: number };
  /** The codes are fields of `bits`, lowest first, in the order of a tensor of this shape. Each names a level. */
  packed?: { levels: number[]; shape: number[]; axis: number };
  /** For hardware that shifts: channel i has the step `scale / 2 ** shift`, one hex digit each. */
  shifted?: { scale: number; zero: number; shifts: string };
}

export interface Manifest {
  version: typeof MANIFEST_VERSION;
  layers: ManifestEntry[];
}
