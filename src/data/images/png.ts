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

export function decode(bytes: Uint8Array): Picture {
  const png = decodePng(bytes, { checkCrc: true });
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
