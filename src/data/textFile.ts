import { isUtf8 } from 'node:buffer';
import { decodeText, readWhole } from '../checkpoint/files';
import { checkOccurrences, LIMITS } from '../checkpoint/limits';
import { InputError } from '../protocol/errors';
import type { Reading } from './types';

/** The text of a data file, with every kind of line end as "\n". */
export function readDataText({ path, notes }: Reading): string {
  const bytes = readWhole(path, LIMITS.textBytes);
  const decoded = decodeText(bytes);
  for (const end of ['\n', '\r']) checkOccurrences(path, decoded, end, LIMITS.lines);
  const whole = decoded.replace(/\r\r\n|\r\n?/g, '\n');
  // DOS programs end a file with Ctrl-Z.
  const text = whole.endsWith('\x1a') ? whole.slice(0, -1) : whole;
  if (text.includes('\0')) {
    throw new InputError(
      path,
      `Line ${lineAt(text, text.indexOf('\0'))} has a zero byte, so this is not text in UTF-8 or UTF-16.`,
      'Save it as UTF-8, or check that this is the right file.',
    );
  }
  if (text.trim() === '') throw emptyError(path);
  if (text.startsWith('version https://git-lfs')) {
    throw new InputError(
      path,
      'This is a Git LFS pointer, not the file it points to.',
      'Run "git lfs pull" in its repository.',
    );
  }
  const isUtf16 = bytes[0] >= 0xfe || bytes.subarray(0, 2).includes(0);
  if (!isUtf16 && !isUtf8(bytes)) notes.push(checkCodePage(path, bytes));
  return text;
}

/** Refuses what is plainly not Windows-1252, and returns the note for what may be. */
function checkCodePage(path: string, bytes: Buffer): string {
  const raw = bytes.toString('latin1').replace(/\r\n?/g, '\n');
  // Western text has few accents in a row, and they hardly ever happen to be valid UTF-8.
  const isOtherScript = /([\xa1-\xff])(?!\1{3})[\xa1-\xff]{3}/.test(raw);
  const isPartlyUtf8 = /[\xc2-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe8\xef\xf0][\x80-\xbf]{2}/.test(raw);
  const line = raw.split('\n').findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
  if (isOtherScript || isPartlyUtf8) {
    throw new InputError(
      path,
      `Line ${line} is not valid UTF-8, and the file does not look like Windows-1252 either.`,
      'Save all of it as UTF-8.',
    );
  }
  return `The file is not UTF-8 and was read as Windows-1252. If line ${line} is in another code page, save the file as UTF-8.`;
}

export function lineAt(text: string, position: number): number {
  return text.slice(0, position).split('\n').length;
}

export function emptyError(path: string): InputError {
  return new InputError(path, 'It holds no examples.', 'Check that this is the right file.');
}

/** Text on one line, short enough for a message or a table. */
export function excerpt(text: string, length = 200): string {
  const line = text
    .slice(0, length * 2)
    .replace(/\s+/g, ' ')
    .trim();
  return line.length > length ? `${line.slice(0, length - 1)}…` : line;
}
