import { inflateSync } from 'node:zlib';
import { decode as decodePng, type DecodedPng } from 'fast-png';
import type { Picture } from './types';

/** Samples of under 8 bits are packed, and each row starts a new byte. */
function unpacked({ data, width, height, depth }: DecodedPng): Uint8Array {
  const rowBytes = Math.ceil((width * depth) / 8);
  return new Uint8Array(width * height).map((_, pixel) => {
    const bit = (pixel % width) * depth;
    const byte = data[Math.floor(pixel / width) * rowBytes + (bit >> 3)];
    return (byte >> (8 - depth - (bit & 7))) & ((1 << depth) - 1);
  });
}

/** Where the header says whether the image is interlaced. */
const INTERLACE_BYTE = 28;

const SIGNATURE_BYTES = 8;
/** A chunk's length, type and checksum. */
const FRAME_BYTES = 12;
const MOST_CHUNKS = 1_000_000;
const CHANNELS = [1, 0, 3, 1, 2, 0, 4];

/** Only the chunks that bear on the pixels. The library would unpack any amount, of profiles too. */
function bounded(bytes: Buffer): Buffer {
  const [kept, data] = [[bytes.subarray(0, SIGNATURE_BYTES)], [] as Buffer[]];
  for (let at = SIGNATURE_BYTES; at + FRAME_BYTES <= bytes.length && kept.length < MOST_CHUNKS;) {
    const chunk = bytes.subarray(at, at + FRAME_BYTES + bytes.readUInt32BE(at));
    const type = chunk.toString('latin1', 4, 8);
    if (at === SIGNATURE_BYTES || ['PLTE', 'IDAT', 'IEND'].includes(type)) kept.push(chunk);
    if (type === 'IDAT') data.push(chunk.subarray(8, -4));
    at += chunk.length;
  }
  const [width, height] = [bytes.readUInt32BE(16), bytes.readUInt32BE(20)];
  const rowBytes = Math.ceil((width * bytes[24] * CHANNELS[bytes[25]]) / 8);
  // Interlacing nearly doubles the rows, each with a filter byte and a partly used one.
  const most = height * (rowBytes + 4) + 16;
  if (inflateSync(Buffer.concat(data), { maxOutputLength: most }).length < height * rowBytes)
    throw new Error('it ends before its last row');
  return Buffer.concat(kept);
}

export function decode(bytes: Buffer): Picture {
  const png = decodePng(bounded(bytes), { checkCrc: true });
  const { width, height, depth, channels, data, palette } = png;
  // The library reads these as if they had 8 bits.
  if (depth < 8 && bytes[INTERLACE_BYTE] !== 0)
    throw new Error('it is interlaced, with under 8 bits a pixel');
  let samples: Uint8Array;
  if (depth === 16) samples = new Uint8Array(data.length).map((_, index) => data[index] >> 8);
  else
    samples =
      depth === 8 ? new Uint8Array(data.buffer, data.byteOffset, data.length) : unpacked(png);
  if (palette && channels === 1) {
    const colours = new Uint8Array(samples.length * 3).map(
      (_, at) => palette[samples[Math.floor(at / 3)]]?.[at % 3] ?? 0,
    );
    return { width, height, stride: 3, data: colours };
  }
  if (depth < 8) samples = samples.map((sample) => (sample * 255) / ((1 << depth) - 1));
  return { width, height, stride: channels, data: samples };
}
