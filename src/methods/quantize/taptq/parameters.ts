import type { ParameterSpec } from '../../../protocol/methods';
import type { Calibration } from '../model/observer';

export interface TaptqParameters extends Calibration {
  pick: boolean;
  examples?: number;
  pool_factor: number;
  search: 'ternary' | 'full' | 'off';
  rounds: number;
  search_rows: number;
  sign_split: boolean;
  gradients: boolean;
  correct: boolean;
  rho: number;
  tau: number;
  worst?: number;
  rank: number;
  rank_cut: 'output' | 'svd';
  ridge: number;
  format?: string;
  bias_correction: boolean;
}

/** A regression on fewer rows than this for each of its inputs fits noise. */
export const ROWS_PER_INPUT = 4;

export const PARAMETERS: ParameterSpec[] = [
  {
    name: 'pick',
    help: 'Calibrate on typical examples, found by clustering. Otherwise on as many, evenly spread.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'examples',
    help: 'How many of the samples to calibrate on. By default 8, and more until they hold 4 tokens per hidden unit; 32 for a model that is no transformer.',
    type: 'integer',
    min: 1,
  },
  {
    name: 'pool_factor',
    help: 'The most samples that are clustered, for each one that is picked.',
    type: 'number',
    min: 1,
    default: 2.5,
  },
  {
    name: 'search',
    help: 'How steps are chosen among 100 candidates: in at most 16 trials, by trying all, or not at all but as rtn does.',
    type: 'text',
    choices: ['ternary', 'full', 'off'],
    default: 'ternary',
  },
  {
    name: 'rounds',
    help: "The most times that the search turns from a layer's weights to its input.",
    type: 'integer',
    min: 1,
    default: 3,
  },
  {
    name: 'search_rows',
    help: 'The most tokens or patches per layer that a candidate is scored on.',
    type: 'integer',
    min: 32,
    default: 256,
  },
  {
    name: 'sign_split',
    help: 'In the search, give the negative values after a GELU a step of their own.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'gradients',
    help: "Weigh the search's errors by the gradient of the cross-entropy with the float model's top class.",
    type: 'boolean',
    default: false,
  },
  {
    name: 'correct',
    help: 'Add a low-rank correction to attention and MLP modules whose largest outputs are damaged.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'rho',
    help: "The share of a module's outputs, largest first, that its tail error is measured on.",
    type: 'number',
    above: 0,
    max: 1,
    default: 0.01,
  },
  {
    name: 'tau',
    help: 'The tail error above which a module is corrected.',
    type: 'number',
    min: 0,
    default: 0.007,
    slider: { min: 0, max: 0.05, step: 0.001 },
  },
  {
    name: 'worst',
    help: 'Correct this many modules, those with the largest tail error, whatever tau is.',
    type: 'integer',
    min: 1,
  },
  { name: 'rank', help: 'The rank of a correction.', type: 'integer', min: 1, default: 16 },
  {
    name: 'rank_cut',
    help: 'What a correction keeps: the directions that remove the most output error, or its largest singular values as in the paper.',
    type: 'text',
    choices: ['output', 'svd'],
    default: 'output',
  },
  {
    name: 'ridge',
    help: "The damping of a correction's regression, as a share of its inputs' mean variance.",
    type: 'number',
    above: 0,
    default: 0.0001,
  },
];
