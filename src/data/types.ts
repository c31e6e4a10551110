import type { ModelConfig } from '../checkpoint/types';
import type { Feeds, Port, Task } from '../graph/types';
import type { Box } from '../protocol/detection';
import type { Picture } from './images/types';

/** In place of a label, for an output row that does not count, such as padding. */
export const IGNORED = -1;

/** The model that data is prepared for. */
export interface DataTarget {
  /** For messages. */
  path: string;
  task: Task;
  inputs: Port[];
  /** Where its tokenizer or preprocessor config may be; the first folder that has one counts. */
  folders: string[];
  config?: ModelConfig;
  /** The width of its logits, where that is known. Otherwise the config says. */
  classCount?: number;
}

/** Named as the user sets them. Columns are guessed where they are not given. */
export interface DataOptions {
  text_column?: string;
  text_pair_column?: string;
  label_column?: string;
  /** Tokens per example, and per window of running text. */
  max_length?: number;
}

export interface Batch {
  /**
   * Which examples these are, in the order of the first axis. A model with a fixed batch size gets
   * filler rows after them, whose labels are `IGNORED`.
   */
  indices: number[];
  /** A tensor for every input of the model. */
  feeds: Feeds;
  /**
   * The right class for each row of logits: one per example, or for tasks on tokens one per token.
   * For a language model that is the next token.
   */
  labels?: Int32Array;
  /** For tokens: how many of each example's are not padding. */
  lengths?: number[];
}

export interface TrueObject {
  box: Box;
  label: number;
  /** A region of many objects, in which a detection is neither right nor wrong. */
  isCrowd?: boolean;
}

export interface Dataset {
  path: string;
  /** Every file that the examples come from. */
  files: string[];
  /** The number of examples. Running text has one per window. */
  size: number;
  /** It has a class for each example or token. */
  labelled: boolean;
  /** For a detector: each example's annotations. */
  objects?: TrueObject[][];
  /** An image as its file has it. */
  picture?(index: number): Picture | Promise<Picture>;
  /** The classes by index, as far as the model or the data names them. */
  classNames: string[];
  /** What was guessed, cut short or left out. */
  notes: string[];
  /** Lets a person recognise an example: its text, its file's name, or its number. */
  describe(index: number): string;
  /** These examples, each once, grouped by length, with at most `most` to a batch. */
  batches(indices: number[], most?: number): AsyncIterable<Batch> | Iterable<Batch>;
}

/** What the readers of all formats share while one data set is opened. */
export interface Reading {
  path: string;
  target: DataTarget;
  options: DataOptions;
  notes: string[];
}
