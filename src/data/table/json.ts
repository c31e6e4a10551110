// JSON Lines, and JSON that holds a list of rows.
import { isRecord } from '../../checkpoint/files';
import { parsePythonJson, surveyJson } from '../../checkpoint/json';
import { checkLimit, LIMITS } from '../../checkpoint/limits';
import { InputError, messageOf } from '../../protocol/errors';
import { emptyError, excerpt, lineAt } from '../textFile';
import { columnKey } from './columns';
import type { Table } from './types';

export interface JsonItem {
  place: string;
  value: unknown;
}

function invalid(path: string, place: string, error: unknown): InputError {
  return new InputError(
    path,
    `${place} is not valid JSON (${excerpt(messageOf(error))}).`,
    'Repair it. The file must hold one JSON object per line, or one list of them.',
  );
}

/** The items of a list, or else the values on the lines. The extension is often the other one's. */
export function parseJsonItems(path: string, text: string): JsonItem[] {
  surveyJson(path, Buffer.from(text));
  // Joining files leaves byte order marks at the start of lines, and trimming removes those too.
  const lines = text.split('\n').map((line) => line.trim());
  try {
    const value = parsePythonJson(text);
    if (!Array.isArray(value)) return [{ place: `Line ${lines.findIndex(Boolean) + 1}`, value }];
    return value.map((item: unknown, index) => ({ place: `Item ${index + 1}`, value: item }));
  } catch (error) {
    if (/^\s*(\[|\{\s*\n)/.test(text)) {
      const position = /position (\d+)/.exec(messageOf(error))?.[1];
      throw invalid(path, position ? `Line ${lineAt(text, Number(position))}` : 'It', error);
    }
  }
  return lines.flatMap((line, index) => {
    const place = `Line ${index + 1}`;
    try {
      return line === '' ? [] : [{ place, value: parsePythonJson(line) }];
    } catch (error) {
      throw invalid(path, place, error);
    }
  });
}

/** The rows of a file such as {"version": 1, "data": [...]}. */
function unwrapped(items: JsonItem[]): JsonItem[] {
  const only = items.length === 1 ? items[0].value : undefined;
  const lists = Object.values(isRecord(only) ? only : {}).filter(
    (value): value is unknown[] => Array.isArray(value) && isRecord(value[0]),
  );
  return lists.length === 1
    ? lists[0].map((value, index) => ({ place: `Item ${index + 1}`, value }))
    : items;
}

export function tableOfJson(path: string, items: JsonItem[]): Table {
  if (items.length === 0) throw emptyError(path);
  const columns: string[] = [];
  const places = new Map<string, number>();
  const rows = unwrapped(items).map(({ place, value }) => {
    const fields = typeof value === 'string' ? { text: value } : value;
    if (!isRecord(fields))
      throw new InputError(
        path,
        `${place} is not a JSON object.`,
        'Write each example as {"text": "...", "label": 0}.',
      );
    const cells: unknown[] = [];
    for (const [name, cell] of Object.entries(fields)) {
      const column = places.get(columnKey(name)) ?? columns.push(name.trim()) - 1;
      places.set(columnKey(name), column);
      checkLimit(path, columns.length, LIMITS.columns);
      if (column in cells)
        throw new InputError(
          path,
          `${place} has "${name}" twice, in different spellings.`,
          'Rename one of the two.',
        );
      cells[column] = cell;
    }
    return { place, cells };
  });
  return { columns, rows };
}
