// Tokenized examples in padded batches.
import type { HostTensor, Port } from '../../graph/types';
import { groups, labelsOfGroup, tokenBudget, type Group } from '../batching';
import { classNamesOf } from '../labels';
import { countIn } from '../settings';
import { fixedSize, tensorFor } from '../tensors';
import type { Batch, Dataset, Reading } from '../types';
import type { Encoded } from './encoder';
import { derivedInput, portFor, roleOf, tokenPort } from './inputs';

export interface TokenExamples {
  sequences: Encoded[];
  /** One for the example, or one for each of its tokens, as the task has it. */
  labelsOf?: (index: number) => ArrayLike<number>;
  describe(index: number): string;
}

export function tokenDataset(
  { path, target, notes }: Reading,
  { sequences, labelsOf, describe }: TokenExamples,
  tokenizerPadId?: number,
): Dataset {
  const { config, task } = target;
  const fixedWidth = fixedSize(tokenPort(path, target), 1);
  const isId = (id: unknown): id is number =>
    typeof id === 'number' && id >= 0 && id < (countIn(config, 'vocab_size') ?? Infinity);
  const padId = [config?.pad_token_id, tokenizerPadId].find(isId);
  // Padding on the right cannot reach a causal model's earlier tokens. Others must be told of it.
  const canPad =
    task === 'language_model' ||
    (portFor('mask', target) !== undefined && (padId !== undefined || task !== 'classification'));
  const lengthOf = (index: number): number => sequences[index].ids.length;
  const grouping = {
    budget: tokenBudget(target),
    canPad,
    lengthOf: (index: number) => fixedWidth ?? lengthOf(index),
  };

  function batchOf(group: Group): Batch {
    const { indices, rows } = group;
    const lengths = rows.map(lengthOf);
    const width = fixedWidth ?? Math.max(...lengths);
    const feed = (port: Port): HostTensor => {
      const role = roleOf(port, target);
      if (role !== 'ids' && role !== 'types') return derivedInput(port, target, lengths, width);
      const values = new Int32Array(rows.length * width).fill(role === 'ids' ? (padId ?? 0) : 0);
      rows.forEach((index, row) => values.set(sequences[index][role] ?? [], row * width));
      return tensorFor(port, [rows.length, width], values);
    };
    return {
      indices,
      feeds: Object.fromEntries(target.inputs.map((port) => [port.name, feed(port)])),
      labels: labelsOf && labelsOfGroup(group, task === 'classification' ? 1 : width, labelsOf),
      lengths: lengths.slice(0, indices.length),
    };
  }

  return {
    path,
    files: [path],
    size: sequences.length,
    labelled: labelsOf !== undefined,
    classNames: classNamesOf(target),
    notes,
    describe,
    *batches(indices, most) {
      for (const group of groups(target, grouping, indices, most)) yield batchOf(group);
    },
  };
}
