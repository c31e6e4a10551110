// A table's cells as the text and the lists that they stand for.
import { InputError } from '../../protocol/errors';
import type { Row, Table } from '../table/types';

export function textCell(
  path: string,
  { columns }: Table,
  { place, cells }: Row,
  column: number,
): string {
  const cell = cells[column];
  if (typeof cell === 'string') return cell;
  if (typeof cell === 'number') return String(cell);
  if (Array.isArray(cell) && cell.every((word) => typeof word === 'string')) return cell.join(' ');
  throw new InputError(
    path,
    `${place} has no text in "${columns[column]}".`,
    'Repair or remove it, or name another column with text_column.',
  );
}

const LIST_ITEM = /"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|[^\s,]+/g;

/** A list, which a CSV file holds as JSON, as Python prints it, or with spaces between its items. */
export function listCell(cell: unknown): unknown[] {
  if (Array.isArray(cell)) return cell;
  if (typeof cell !== 'string') return cell === undefined || cell === null ? [] : [cell];
  const inner = /^\[(['"\d-].*| *\d.*|)\]$/s.exec(cell.trim())?.[1];
  if (inner === undefined) return cell.split(/\s+/).filter(Boolean);
  const unescaped = (_: string, code: string): string =>
    code.length > 1 ? String.fromCharCode(parseInt(code.slice(1), 16)) : code;
  return [...inner.matchAll(LIST_ITEM)].map(([bare, double, single]) =>
    (double ?? single ?? bare).replace(/\\(u[\da-f]{4}|x[\da-f]{2}|["'\\/])/gi, unescaped),
  );
}
