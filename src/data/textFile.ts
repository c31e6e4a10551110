import { isUtf8 } from 'node:buffer';
import { readText, withFile } from '../checkpoint/files';
import { InputError } from '../protocol/errors';
import { formatBytes } from '../protocol/format';
import type { Reading } from './types';

const LARGEST_FILE = 256_000_000;

/** The text of a data file, with every kind of line end as "\n". */
export function readDataText({ path, notes }: Reading): string {
  const isUnicode = withFile(path, (file) => {
    if (file.size > LARGEST_FILE) {
      throw new InputError(
        path,
        `It has ${formatBytes(file.size)} of text, and the most that is read is ${formatBytes(LARGEST_FILE)}.`,
        'Use a part of it: a few thousand examples are enough.',
      );
    }
    const bytes = file.read(0, file.size);
    const isUtf16 = bytes[0] >= 0xfe || bytes.subarray(0, 2).includes(0);
    return isUtf16 || isUtf8(bytes);
  });
  // DOS programs end a file with Ctrl-Z.
  const whole = readText(path).replace(/\r\r\n|\r\n?/g, '\n');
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
  if (!isUnicode) {
    const line = lineAt(text, text.search(/[\u0080-\uffff]/));
    notes.push(
      `The file is not UTF-8 and was read as Windows-1252. If line ${line} is in another code page, save the file as UTF-8.`,
    );
  }
  return text;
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
