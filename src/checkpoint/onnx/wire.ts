// Just enough of protobuf's wire format to step over tensor payloads and to leave room for them.
// A general decoder would need the whole model in memory.

const VARINT = 0;
const FIXED64 = 1;
export const LENGTH_DELIMITED = 2;
const FIXED32 = 5;

const WINDOW = 1 << 16;
const LONGEST_VARINT = 10;
const DEEPEST_NESTING = 200;

export class WireError extends Error {
  constructor(readonly truncated = false) {
    super(truncated ? 'The message ends early.' : 'The message is malformed.');
  }
}

export interface ByteRange {
  start: number;
  end: number;
}

export interface Field {
  number: number;
  wireType: number;
  /** Where the field's tag is. */
  start: number;
  value: ByteRange;
}

/** Random access to bytes through a small window, so that skipped ranges are never read. */
export class WireReader {
  private window: Uint8Array = new Uint8Array();
  private windowStart = 0;
  position = 0;
  /** The two halves of the last varint read. */
  low = 0;
  high = 0;

  constructor(
    readonly size: number,
    private readonly fetch: (position: number, length: number) => Uint8Array,
  ) {}

  static of(bytes: Uint8Array): WireReader {
    return new WireReader(bytes.length, (position, length) =>
      bytes.subarray(position, position + length),
    );
  }

  slice({ start, end }: ByteRange): Uint8Array {
    if (start < this.windowStart || end > this.windowStart + this.window.length) {
      return this.fetch(start, end - start);
    }
    return this.window.slice(start - this.windowStart, end - this.windowStart);
  }

  varint(): number {
    this.low = this.high = 0;
    for (let shift = 0; shift < 7 * LONGEST_VARINT; shift += 7) {
      const byte = this.nextByte();
      const bits = byte & 0x7f;
      if (shift < 32) this.low |= bits << shift;
      if (shift >= 28) this.high |= shift === 28 ? bits >> 4 : bits << (shift - 32);
      if (byte < 0x80) return (this.high >>> 0) * 2 ** 32 + (this.low >>> 0);
    }
    throw new WireError();
  }

  *fields(message: ByteRange): Generator<Field> {
    for (let start = message.start; start < message.end;) {
      this.position = start;
      const tag = this.varint();
      const [number, wireType] = [Math.floor(tag / 8), tag % 8];
      if (number === 0) throw new WireError();
      const value = this.valueRange(wireType);
      if (value.end > message.end) throw new WireError(value.end > this.size);
      yield { number, wireType, start, value };
      start = value.end;
    }
  }

  private valueRange(wireType: number): ByteRange {
    const start = this.position;
    if (wireType === FIXED32) return { start, end: start + 4 };
    if (wireType === FIXED64) return { start, end: start + 8 };
    if (wireType !== VARINT && wireType !== LENGTH_DELIMITED) throw new WireError();
    const length = this.varint();
    return wireType === VARINT
      ? { start, end: this.position }
      : { start: this.position, end: this.position + length };
  }

  private nextByte(): number {
    let at = this.position - this.windowStart;
    if (at < 0 || at >= this.window.length) {
      if (this.position >= this.size) throw new WireError(true);
      const bytes = this.fetch(this.position, WINDOW);
      // A plain array, whose `slice` copies: a Buffer's would keep every window alive.
      this.window = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
      this.windowStart = this.position;
      at = 0;
    }
    this.position++;
    return this.window[at];
  }
}

/** Room for bytes that are written later. */
export interface Hole {
  length: number;
  id: number;
}

export type Piece = Uint8Array | Hole;

function encodeVarint(value: number): number[] {
  const bytes: number[] = [];
  for (; value >= 0x80; value = Math.floor(value / 0x80)) bytes.push(0x80 | (value % 0x80));
  return [...bytes, value];
}

export function lengthOf(pieces: Piece[]): number {
  return pieces.reduce((total, piece) => total + piece.length, 0);
}

export function delimited(fieldNumber: number, contents: Piece[]): Piece[] {
  const prefix = [
    ...encodeVarint(fieldNumber * 8 + LENGTH_DELIMITED),
    ...encodeVarint(lengthOf(contents)),
  ];
  return [Uint8Array.from(prefix), ...contents];
}

/** Copies a message, with each field that `replace` returns pieces for replaced by them. */
export function rewriteFields(
  reader: WireReader,
  message: ByteRange,
  replace: (field: Field) => Piece[] | undefined,
): Piece[] {
  const pieces: Piece[] = [];
  let copiedTo = message.start;
  const copyUpTo = (end: number): void => {
    if (end > copiedTo) pieces.push(reader.slice({ start: copiedTo, end }));
  };
  for (const field of reader.fields(message)) {
    const replacement = replace(field);
    if (!replacement) continue;
    copyUpTo(field.start);
    for (const piece of replacement) pieces.push(piece);
    copiedTo = field.value.end;
  }
  copyUpTo(message.end);
  return pieces;
}

type Container = 'model' | 'training' | 'function' | 'graph' | 'node' | 'attribute' | 'sparse';

/** The fields through which a tensor can be reached, by number. */
const WAYS_TO_TENSORS: Record<Container, Record<number, Container | 'tensor' | undefined>> = {
  model: { 7: 'graph', 20: 'training', 25: 'function' },
  training: { 1: 'graph', 2: 'graph' },
  function: { 7: 'node', 11: 'attribute' },
  graph: { 1: 'node', 5: 'tensor', 15: 'sparse' },
  node: { 5: 'attribute' },
  attribute: { 5: 'tensor', 6: 'graph', 10: 'tensor', 11: 'graph', 22: 'sparse', 23: 'sparse' },
  sparse: { 1: 'tensor', 2: 'tensor' },
};

/** Copies a model with every tensor in it rewritten, and the lengths around them corrected. */
export function rewriteTensors(
  reader: WireReader,
  rewrite: (tensor: ByteRange) => Piece[],
): Piece[] {
  const walk = (container: Container, message: ByteRange, depth: number): Piece[] => {
    if (depth > DEEPEST_NESTING) throw new WireError();
    return rewriteFields(reader, message, ({ number, wireType, value }) => {
      const inner = WAYS_TO_TENSORS[container][number];
      if (!inner || wireType !== LENGTH_DELIMITED) return undefined;
      return delimited(number, inner === 'tensor' ? rewrite(value) : walk(inner, value, depth + 1));
    });
  };
  return walk('model', { start: 0, end: reader.size }, 0);
}
