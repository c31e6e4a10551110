// Extracting a LoRA adapter from a fine-tune.
import type { Chart } from './charts';
import type { ParameterSpec, ParameterValues } from './methods';

export const EXTRACTION_VERSION = 1;

export const EXTRACTION_PARAMETERS: ParameterSpec[] = [
  {
    name: 'rank',
    help: "The rank of each matrix's change; with energy, the highest rank.",
    type: 'integer',
    min: 1,
    default: 16,
  },
  {
    name: 'energy',
    help: 'Give each matrix the lowest rank that keeps this share of its squared change.',
    type: 'number',
    above: 0,
    max: 1,
  },
  {
    name: 'modules',
    help: 'The matrices to carry, as module names with commas between and * for any text, such as q_proj,v_proj. By default all that changed.',
    type: 'text',
  },
  {
    name: 'embeddings',
    help: 'How a changed token embedding is carried. With auto it gets factors, unless it is resized or tied to the output layer.',
    type: 'text',
    choices: ['auto', 'lora', 'whole', 'skip'],
    default: 'auto',
  },
  {
    name: 'save_whole',
    help: 'Save changed norms, biases and other tensors that cannot have factors whole. Task heads are always saved.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'names',
    help: "Name the modules as transformers 5 does in memory, or as the model's files do. For ViT and some others the two differ, and earlier releases need stored.",
    type: 'text',
    choices: ['current', 'stored'],
    default: 'current',
  },
];

export interface ExtractionRequest {
  /** The fine-tune. */
  model: string;
  base: string;
  /** A folder. */
  out: string;
  force: boolean;
  parameters?: ParameterValues;
  seed?: number;
}

export interface ExtractedMatrix {
  name: string;
  shape: number[];
  rank: number;
  /** The Frobenius norm of the fine-tune's change. */
  change: number;
  /** The share of the squared change that the factors keep. */
  kept: number;
  bytes: number;
}

export interface ExtractionReport {
  weightsmith: typeof EXTRACTION_VERSION;
  kind: 'extract-lora';
  model: string;
  base: string;
  parameters: ParameterValues;
  seed: number;
  matrices: ExtractedMatrix[];
  /** The tensors that are saved as they are. */
  whole: { name: string; bytes: number }[];
  /** Those that changed, and that the adapter does not carry. */
  leftOut: { name: string; reason: string }[];
  /** How many tensors are the same as the base's. */
  unchanged: number;
  /** The share of the squared change of all tensors that the adapter keeps. */
  kept: number;
  /** The size of the adapter's tensors, and of the fine-tune's. */
  bytes: number;
  modelBytes: number;
  charts: Chart[];
  notes: string[];
  warnings: string[];
  output: string;
  seconds: number;
}
