// CSV and TSV, as spreadsheets and scripts write them.
import { CsvError, parse, type Options } from 'csv-parse/sync';
import { checkLimit, checkOccurrences, LIMITS } from '../../checkpoint/limits';
import { InputError } from '../../protocol/errors';
import { plural } from '../../protocol/format';
import { emptyError, excerpt } from '../textFile';
import type { Reading } from '../types';
import { isKnownColumn } from './columns';
import type { Table } from './types';

const DELIMITERS = ['\t', ',', ';', '|'];
/** How far down the header may be, and how much is looked at to find the delimiter. */
const OPENING_ROWS = 30;

interface Line {
  number: number;
  cells: string[];
}

function filled({ cells }: Line): number {
  return cells.filter(Boolean).length;
}

function commonest(values: number[]): { value: number; share: number } {
  const counts = new Map<number, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  const [value, count] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { value, share: count / (values.length || 1) };
}

/** Adds to `lines` as it goes, so that after an error they tell where the bad record starts. */
function parseInto(lines: Line[], text: string, options: Options): Line[] {
  let number = 1;
  parse(text, {
    ...options,
    record_delimiter: '\n',
    relax_column_count: true,
    trim: true,
    on_record: (cells: string[], { lines: last }) => {
      lines.push({ number, cells: cells.map((cell) => cell.trim()) });
      number = last + 1;
      return null;
    },
  });
  return lines;
}

/** A line to a row, where a quote means something only if it encloses a whole cell. */
function splitPlainly(text: string, delimiter: string): Line[] {
  const unquoted = (cell: string): string =>
    /^"([^"]|"")*"$/.test(cell) ? cell.slice(1, -1).replaceAll('""', '"').trim() : cell;
  return text.split('\n').map((line, index) => ({
    number: index + 1,
    cells: line.split(delimiter).map((cell) => unquoted(cell.trim())),
  }));
}

function knownNames({ options }: Reading, { cells }: Line): number {
  return cells.filter((cell) => isKnownColumn(cell, options)).length;
}

/** The one that shows most column names we know, or else gives the most even rows. */
function findDelimiter(reading: Reading, text: string): string {
  const opening = text
    .slice(0, 200_000)
    .replace(/(?<=^|[\t,;|]) *"(?:[^"]|"")*"/gm, (cell) => cell.replace(/[\t,;|\n]/g, ' '));
  const scores = DELIMITERS.map((delimiter) => {
    const lines = splitPlainly(opening, delimiter).filter(filled).slice(0, OPENING_ROWS);
    const { value, share } = commonest(lines.map(({ cells }) => cells.length));
    return Math.max(0, ...lines.map((line) => knownNames(reading, line))) + (value > 1 ? share : 0);
  });
  const best = Math.max(...scores);
  const usual = /\.csv$/i.test(reading.path) ? ',' : '\t';
  return scores[DELIMITERS.indexOf(usual)] === best ? usual : DELIMITERS[scores.indexOf(best)];
}

function readLines(path: string, text: string, delimiter: string): Line[] {
  checkOccurrences(path, text, delimiter, LIMITS.cells);
  // Many TSV files, GLUE's among them, do no quoting, and their sentences have quotes of their own.
  const plain = delimiter === '\t' ? splitPlainly(text, delimiter).filter(filled) : undefined;
  if (plain?.every(({ cells }) => cells.length > 1 && cells.length === plain[0].cells.length))
    return plain;
  const strict: Line[] = [];
  try {
    return parseInto(strict, text, { delimiter });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const lenient = plain ?? withStrayQuotes(text, delimiter);
    if (lenient) return lenient;
    const last = strict.at(-1);
    const line = last ? last.number + last.cells.join().split('\n').length : 1;
    throw new InputError(
      path,
      `Line ${line} has a quote that is not closed where its cell ends.`,
      'Put the cell in double quotes, and double each quote inside it.',
    );
  }
}

/** Stray quotes are harmless as long as none swallows the lines after it. */
function withStrayQuotes(text: string, delimiter: string): Line[] | undefined {
  try {
    const lines = parseInto([], text, { delimiter, relax_quotes: true });
    return lines.some(({ cells }) => cells.some((cell) => cell.includes('\n'))) ? undefined : lines;
  } catch (error) {
    if (error instanceof CsvError) return undefined;
    throw error;
  }
}

/** Where the table starts, below any title, and whether it starts with a header. */
function findStart(reading: Reading, lines: Line[]): { start: number; hasHeader: boolean } {
  const opening = lines.slice(0, OPENING_ROWS);
  const width = commonest(opening.map(filled)).value;
  const isData = (line: Line, at: number): boolean =>
    line.cells.some(
      (cell, column) =>
        /^-?[\d.]+$/.test(cell) ||
        (cell !== '' && lines.some((other, index) => index > at && other.cells[column] === cell)),
    );
  const scores = opening.map((line, at) => {
    const known = knownNames(reading, line);
    return known > 1 || (known === 1 && !isData(line, at))
      ? known + Number(filled(line) >= width)
      : 0;
  });
  const best = Math.max(...scores);
  if (best > 1 || (best === 1 && scores[0] === 1))
    return { start: scores.indexOf(best), hasHeader: true };
  // pandas leaves the name of its index column empty.
  const start = opening.findIndex(
    (line) => filled(line) + Number(line.cells[0] === '' && filled(line) > 1) >= width,
  );
  return { start, hasHeader: width > 1 && !isData(lines[start], start) };
}

export function readDelimited(reading: Reading, whole: string): Table {
  const { path, notes } = reading;
  // Excel's way to name the delimiter.
  const declared = /^"?sep=(.)"?[,;]*$/im.exec(whole.slice(0, 20).split('\n')[0]);
  const text = declared ? whole.slice(declared[0].length) : whole;
  const lines = readLines(path, text, declared?.[1] ?? findDelimiter(reading, text)).filter(filled);
  if (lines.length === 0) throw emptyError(path);
  for (const { cells } of lines.slice(0, OPENING_ROWS))
    checkLimit(path, cells.findLastIndex(Boolean) + 1, LIMITS.columns);
  const { start, hasHeader } = findStart(reading, lines);
  const first = lines[start];
  if (start > 0)
    notes.push(
      `The table starts on line ${first.number}; what is above it ("${excerpt(lines[0].cells.join(' '), 40)}") is left out.`,
    );
  if (!hasHeader) notes.push('There is no header, so the columns go by their numbers, from 1.');
  const width = first.cells.findLastIndex(Boolean) + 1;
  const columns = first.cells
    .slice(0, width)
    .map((name, index) => (hasHeader ? name : String(index + 1)));
  const body = lines.slice(start + Number(hasHeader));
  // Joining files repeats the header.
  const kept = body.filter(
    ({ cells }) =>
      !hasHeader || width === 1 || columns.some((name, index) => cells[index] !== name),
  );
  if (kept.length < body.length)
    notes.push(`Left out ${plural(body.length - kept.length, 'repeat')} of the header.`);
  if (kept.length === 0) throw emptyError(path);
  const rows = kept.map(({ number, cells }) => {
    const count = cells.findLastIndex(Boolean) + 1;
    if (count > width)
      throw new InputError(
        path,
        `Line ${number} has ${count} cells, and line ${first.number} has ${width}.`,
        'Put text that holds the delimiter in double quotes, and give every column a name.',
      );
    return { place: `Line ${number}`, cells };
  });
  return { columns, rows };
}
