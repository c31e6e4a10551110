// A table of text as the examples of each task.
import { InputError } from '../../protocol/errors';
import { formatInteger, plural } from '../../protocol/format';
import { PYTORCH_IGNORED, resolveLabels } from '../labels';
import { isCount } from '../settings';
import { chooseColumns, type Columns } from '../table/columns';
import type { Table } from '../table/types';
import { excerpt } from '../textFile';
import { IGNORED, type Dataset, type Reading } from '../types';
import { listCell, textCell } from './cells';
import { tokenDataset, type TokenExamples } from './dataset';
import { Encoder, truncatedLengths } from './encoder';
import { nextTokens, positionLimit } from './inputs';

const USUAL_WINDOW = 1024;

/** Plain text is a table of lines, but to a language model it is running text. */
export function textDataset(reading: Reading, contents: Table | string): Dataset {
  const encoder = new Encoder(reading.target);
  return tokenDataset(reading, examplesOf(reading, encoder, contents), encoder.padId);
}

function examplesOf(reading: Reading, encoder: Encoder, contents: Table | string): TokenExamples {
  const { task } = reading.target;
  if (typeof contents === 'string') {
    if (task === 'language_model') return windows(reading, encoder, contents);
    const rows = contents
      .split('\n')
      .map((line, index) => ({ place: `Line ${index + 1}`, cells: [line.trim()] }));
    return sentences(
      reading,
      encoder,
      { columns: ['text'], rows: rows.filter(({ cells }) => cells[0]) },
      { text: 0 },
    );
  }
  const columns = chooseColumns(reading, contents);
  if (columns.pair !== undefined && (task === 'language_model' || task === 'token_classification'))
    throw new InputError(
      'text_pair_column',
      'This model takes one text per example.',
      'Leave it unset.',
    );
  if (task === 'language_model') {
    const texts = contents.rows.map((row) => textCell(reading.path, contents, row, columns.text));
    reading.notes.push('The rows are joined into running text, with an empty line between them.');
    return windows(reading, encoder, texts.join('\n\n'));
  }
  return (task === 'token_classification' ? taggedWords : sentences)(
    reading,
    encoder,
    contents,
    columns,
  );
}

function maxLength(
  { target, options }: Reading,
  encoder: Encoder,
  least: number,
  usual = Infinity,
): number {
  const limit = positionLimit(target);
  const { max_length: given } = options;
  if (given === undefined)
    return Math.max(least, Math.min(limit, encoder.limit ?? Infinity, usual));
  if (isCount(given) && given >= least && given <= limit) return given;
  const range = limit === Infinity ? `of at least ${least}` : `from ${least} to ${limit}`;
  throw new InputError(
    'max_length',
    `${target.path} cannot take examples of ${given} tokens.`,
    `Use a whole number ${range}.`,
  );
}

function noteTruncation({ notes }: Reading, count: number, length: number): void {
  if (count > 0)
    notes.push(`Cut ${plural(count, 'example')} short at ${formatInteger(length)} tokens.`);
}

function noTokens(path: string, place: string): InputError {
  return new InputError(
    path,
    `${place} has no text, which leaves the model nothing to read.`,
    'Remove it.',
  );
}

function sentences(
  reading: Reading,
  encoder: Encoder,
  table: Table,
  { text, pair, label }: Columns,
): TokenExamples {
  const { path, notes } = reading;
  const { rows } = table;
  const texts = rows.map((row) =>
    [text, pair].flatMap((column) =>
      column === undefined ? [] : textCell(path, table, row, column),
    ),
  );
  const labels =
    label === undefined
      ? undefined
      : resolveLabels(
          reading,
          rows.map(({ cells }) => cells[label]),
          (index) => rows[index].place,
        );
  const special = encoder.specialTokens(pair !== undefined).count;
  const length = maxLength(reading, encoder, special + texts[0].length);
  let cut = 0;
  const sequences = texts.map((parts, index) => {
    const [first, second]: (string[] | undefined)[] = parts.map((part) => encoder.split(part));
    const [a, b] = [first?.length ?? 0, second?.length ?? 0];
    if (a + b + special === 0) throw noTokens(path, rows[index].place);
    if (a + b + special > length) cut++;
    const [keptA, keptB] = truncatedLengths(a, b, length - special);
    return encoder.encode(first?.slice(0, keptA) ?? [], second?.slice(0, keptB));
  });
  noteTruncation(reading, cut, length);
  const empty = rows.filter((_, index) => texts[index].join('').trim() === '');
  if (empty.length === rows.length)
    throw new InputError(
      path,
      `The column "${table.columns[text]}" is empty in every row.`,
      'Name another with text_column.',
    );
  if (empty.length > 0)
    notes.push(
      `The text is empty in ${plural(empty.length, 'example')}, first at ${empty[0].place.toLowerCase()}.`,
    );
  return {
    sequences,
    labelsOf: labels && ((index) => [labels[index]]),
    describe: (index) => excerpt(texts[index].join(' | ')),
  };
}

/** The class of each word, by row. */
function tagsOf(
  reading: Reading,
  { rows }: Table,
  column: number,
  words: string[][],
): number[][] | undefined {
  const lists = rows.map(({ cells }) => listCell(cells[column]));
  const counts = (tag: unknown): boolean => Number(tag) !== PYTORCH_IGNORED;
  const owners = lists.flatMap((tags, row) => tags.filter(counts).map(() => row));
  const classes = resolveLabels(
    reading,
    lists.flat().filter(counts),
    (index) => rows[owners[index]].place,
  );
  if (!classes) return undefined;
  if (lists.every((tags) => tags.every((tag) => !Number.isNaN(Number(tag)))))
    reading.notes.push(
      "The tags are numbers, and are taken to be in the order of the model's id2label.",
    );
  let next = 0;
  return lists.map((tags, row) => {
    if (tags.length !== words[row].length)
      throw new InputError(
        reading.path,
        `${rows[row].place} has ${plural(words[row].length, 'word')} and ${plural(tags.length, 'tag')}.`,
        'Give each word one tag.',
      );
    return tags.map((tag) => (counts(tag) ? classes[next++] : IGNORED));
  });
}

/** A word's tag goes to its first token. */
function taggedWords(
  reading: Reading,
  encoder: Encoder,
  table: Table,
  columns: Columns,
): TokenExamples {
  const { path, notes } = reading;
  const words = table.rows.map((row) => {
    const cell = row.cells[columns.text];
    return listCell(Array.isArray(cell) ? cell : textCell(path, table, row, columns.text)).map(
      String,
    );
  });
  const tags =
    columns.label === undefined ? undefined : tagsOf(reading, table, columns.label, words);
  const special = encoder.specialTokens(false);
  const length = maxLength(reading, encoder, special.count + 1);
  const room = length - special.count;
  const labels: number[][] = [];
  let [cut, vanished] = [0, 0];
  const sequences = words.map((sentence, row) => {
    const pieces = sentence.map((word) => encoder.splitWord(word));
    const tokens = pieces.flat();
    if (tokens.length + special.count === 0) throw noTokens(path, table.rows[row].place);
    if (tokens.length > room) cut++;
    vanished += pieces.filter((word) => word.length === 0).length;
    const aligned = pieces.flatMap((word, at) =>
      word.map((_, piece) => (tags && piece === 0 ? tags[row][at] : IGNORED)),
    );
    labels.push([...Array<number>(special.before).fill(IGNORED), ...aligned.slice(0, room)]);
    return encoder.encode(tokens.slice(0, room));
  });
  noteTruncation(reading, cut, length);
  if (vanished > 0)
    notes.push(`Left out ${plural(vanished, 'word')} that the tokenizer makes no token of.`);
  return {
    sequences,
    labelsOf: tags && ((index) => labels[index]),
    describe: (index) => excerpt(words[index].join(' ')),
  };
}

function windows(reading: Reading, encoder: Encoder, text: string): TokenExamples {
  const length = maxLength(reading, encoder, 2, USUAL_WINDOW);
  const { ids } = encoder.encode(encoder.split(text));
  if (ids.length < 2)
    throw new InputError(
      reading.path,
      'It has fewer than two tokens, so there is nothing to predict.',
      'Use a longer text.',
    );
  const sequences = Array.from({ length: Math.ceil((ids.length - 1) / length) }, (_, index) => ({
    ids: ids.subarray(index * length, (index + 1) * length),
  }));
  const rest =
    ids.length % length === 1 ? ' The last token, alone in its window, is left out.' : '';
  reading.notes.push(
    `The ${plural(ids.length, 'token')} are cut into ${plural(sequences.length, 'window')} of up to ${formatInteger(length)}.${rest}`,
  );
  return {
    sequences,
    labelsOf: (index) => nextTokens(sequences[index].ids),
    describe: (index) => `Window ${index + 1}, from token ${formatInteger(index * length + 1)}`,
  };
}
