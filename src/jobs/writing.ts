import type { Checkpoint } from '../checkpoint/types';
import type { Context } from '../compute/context';
import type { Examples } from '../data/batches';
import type { Report } from '../protocol/merge';
import type { ModelFormat } from '../protocol/model';

/** A step that writes a model, checked and ready to run. */
export interface Writing {
  /** About how much it writes. */
  bytes: number;
  /** What it will take, where that is worth saying beforehand. */
  forecast?: string;
  /** The estimate in that. */
  seconds?: number;
  /** It learns in stages that are kept until `finish`, so writing it again takes little. */
  resumes?: boolean;
  /** How machines can share its work, or else why not, as it would follow "since". */
  sharing?: Sharing | string;
  /** The files that it reads, which no output may replace. */
  inputs: string[];
  /** A model with the names, shapes and config of the result, to check later steps against. */
  template: Checkpoint;
  /** Where the result's is not the template's. */
  format?: ModelFormat;
  /** What it trains the weights on or searches by, and what it is scored on. */
  examples?: { learned?: Examples[]; test?: Examples[] };
  /** `path` is a file to create or a folder that exists, as the destination was. It may make the folder `scratch`. */
  write(path: string, context: Context, scratch: string): Promise<Report>;
  /** Once the output is in place. */
  finish?(): void;
}

/** Plain JSON that differs whenever a step's inputs do. Those that earlier steps make are new files in each run. */
export type Lineage = (inputs: string[]) => unknown;

/** One of `count` shares of a job, counted from 0. */
export interface Share {
  index: number;
  count: number;
}

export interface Sharing {
  /** The most shares that would each have something to do. */
  pieces: number;
  bytesOf(share: Share): number;
  /** Writes its files into `folder`, and returns what else `adopt` needs, as plain data. */
  work(share: Share, folder: string, context: Context, scratch: string): Promise<unknown>;
  /** Makes `write` use what all the shares did. */
  adopt(parts: { folder: string; facts: unknown }[]): void;
}
