// The header of one safetensors file, with every rule of the format checked on opening.
import { dtypeInfo, elementCount, isSafetensorsDtype } from '../../compute/dtypes';
import { InputError } from '../../protocol/errors';
import { formatInteger } from '../../protocol/format';
import { isRecord, withFile, type OpenFile } from '../files';
import { rejectImpostor } from '../impostors';
import { surveyJson } from '../json';
import { checkLimit, checkTensorLimits, LIMITS } from '../limits';
import type { Stamp, TensorShape } from '../types';

export const LENGTH_BYTES = 8;
export const METADATA_KEY = '__metadata__';
const LARGEST_HEADER = 100_000_000;

export interface HeaderEntry extends TensorShape {
  count: number;
  /** From the start of the file. */
  offset: number;
  bytes: number;
}

export interface Header {
  entries: HeaderEntry[];
  metadata: Map<string, string>;
  stamp: Stamp;
}

export function looksLikeSafetensors(file: OpenFile): boolean {
  const head = file.read(0, 64);
  return (
    head.length > LENGTH_BYTES &&
    head.readBigUInt64LE() <= LARGEST_HEADER &&
    /^\s*\{/.test(head.toString('latin1', LENGTH_BYTES))
  );
}

export function readHeader(path: string): Header {
  return withFile(path, (file) => {
    const bytes = readHeaderBytes(file);
    const dataStart = LENGTH_BYTES + bytes.length;
    const fields = parseFields(path, bytes);
    const entries: HeaderEntry[] = [];
    for (const name in fields) {
      if (name !== METADATA_KEY) entries.push(parseEntry(path, name, fields[name], dataStart));
    }
    checkTiling(file, entries, dataStart);
    return { entries, metadata: parseMetadata(path, fields[METADATA_KEY]), stamp: file.stamp };
  });
}

function damaged(path: string, problem: string): InputError {
  return new InputError(path, problem, 'The file is damaged; download or save it again.');
}

function truncated(file: OpenFile, needed: number): InputError {
  const sizes = `it has ${formatInteger(file.size)} bytes and needs ${formatInteger(needed)}`;
  return new InputError(
    file.path,
    `The file is truncated: ${sizes}.`,
    'Download or copy it again.',
  );
}

function readHeaderBytes(file: OpenFile): Buffer {
  if (!looksLikeSafetensors(file)) {
    rejectImpostor(file);
    if (file.size <= LENGTH_BYTES) throw truncated(file, LENGTH_BYTES + 2);
    const head = file.read(0, LENGTH_BYTES + 1);
    if (head.toString('latin1', LENGTH_BYTES) === '{') {
      throw damaged(
        file.path,
        `Its header claims ${head.readBigUInt64LE()} bytes, more than the format's 100 MB.`,
      );
    }
    throw new InputError(
      file.path,
      'This is not a safetensors file: it does not start with a JSON header.',
      'Weightsmith opens .safetensors files, their shard index, .onnx files and model folders.',
    );
  }
  const length = Number(file.read(0, LENGTH_BYTES).readBigUInt64LE());
  if (LENGTH_BYTES + length > file.size) throw truncated(file, LENGTH_BYTES + length);
  return file.read(LENGTH_BYTES, length);
}

function parseFields(path: string, bytes: Buffer): Record<string, unknown> {
  // One of the keys may be the metadata's.
  const keys = surveyJson(path, bytes, (count) => checkLimit(path, count - 1, LIMITS.tensors));
  let fields: Record<string, unknown>;
  try {
    fields = JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes)) as typeof fields;
  } catch {
    throw damaged(path, 'Its header is not valid JSON in UTF-8.');
  }
  // JSON.parse keeps only the last of two equal keys, so duplicates show only in the text.
  if (keys !== Object.keys(fields).length) {
    throw damaged(path, 'Its header has a duplicate tensor name.');
  }
  return fields;
}

function isSizeList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);
}

function parseEntry(path: string, name: string, entry: unknown, dataStart: number): HeaderEntry {
  const {
    dtype,
    shape,
    data_offsets: offsets,
  } = isRecord(entry) ? entry : ({} as Record<string, unknown>);
  checkTensorLimits(path, name, Array.isArray(shape) ? shape.length : 0);
  if (
    typeof dtype !== 'string' ||
    !isSizeList(shape) ||
    !isSizeList(offsets) ||
    offsets.length !== 2
  ) {
    throw damaged(path, `Tensor "${name}" lacks a valid dtype, shape or data_offsets.`);
  }
  if (!isSafetensorsDtype(dtype)) {
    throw new InputError(
      path,
      `Tensor "${name}" has the unknown dtype "${dtype}".`,
      'Save it in a standard dtype.',
    );
  }
  const count = elementCount(shape);
  const bytes = offsets[1] - offsets[0];
  const needed = (count * dtypeInfo(dtype).bits) / 8;
  if (bytes !== needed) {
    throw damaged(
      path,
      `Tensor "${name}" has ${bytes} bytes, but ${dtype} [${shape.join(', ')}] takes ${needed}.`,
    );
  }
  return { name, dtype, shape, count, offset: dataStart + offsets[0], bytes };
}

function checkTiling(file: OpenFile, entries: HeaderEntry[], dataStart: number): void {
  let end = dataStart;
  for (const { name, offset, bytes } of entries.toSorted(
    (a, b) => a.offset - b.offset || a.bytes - b.bytes,
  )) {
    if (offset !== end) {
      throw damaged(
        file.path,
        `Tensor "${name}" ${offset < end ? 'overlaps' : 'leaves a gap after'} the data before it.`,
      );
    }
    end += bytes;
  }
  if (end > file.size) throw truncated(file, end);
  if (end < file.size)
    throw damaged(
      file.path,
      `It has ${formatInteger(file.size - end)} trailing bytes after its last tensor.`,
    );
}

function parseMetadata(path: string, metadata: unknown): Map<string, string> {
  if (metadata === undefined || metadata === null) return new Map();
  if (isRecord(metadata) && Object.values(metadata).every((value) => typeof value === 'string')) {
    return new Map(Object.entries(metadata) as [string, string][]);
  }
  throw damaged(path, `Its ${METADATA_KEY} does not map text to text.`);
}
