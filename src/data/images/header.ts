// How large a picture says it is, read before anything is decoded.
import type { OpenFile } from '../../checkpoint/files';
import { checkLimit, LIMITS } from '../../checkpoint/limits';

const MOST_SEGMENTS = 10_000;
const [END_OF_IMAGE, START_OF_SCAN] = [0xd9, 0xda];

/** By the first bytes, since many a .jpg file is a PNG. */
export function pictureFormat(head: Buffer): 'JPEG' | 'PNG' | undefined {
  if (head[0] === 0xff && head[1] === 0xd8) return 'JPEG';
  return head.toString('latin1', 0, 4) === '\x89PNG' ? 'PNG' : undefined;
}

function pngPixels(file: OpenFile): number | undefined {
  const header = file.read(12, 12);
  const isWhole = header.length === 12 && header.toString('latin1', 0, 4) === 'IHDR';
  return isWhole ? header.readUInt32BE(4) * header.readUInt32BE(8) : undefined;
}

/** 0 for a stray byte, which libjpeg passes over, and for what only looks like a marker in a scan. */
function markerAt(bytes: Buffer, at: number): { marker: number; next: number } {
  const marker = bytes[at] === 0xff && at + 4 <= bytes.length ? bytes[at + 1] : 0;
  const hasLength = marker > 1 && marker !== 0xff && (marker < 0xd0 || marker > 0xd9);
  return { marker, next: at + (hasLength ? 2 + bytes.readUInt16BE(at + 2) : 1) };
}

function jpegPixels(file: OpenFile): number | undefined {
  for (let [at, steps] = [2, 0]; steps < MOST_SEGMENTS; steps++) {
    const head = file.read(at, 9);
    if (head.length < 9) return undefined;
    const { marker, next } = markerAt(head, 0);
    const startsFrame = marker >> 4 === 0xc && ![0xc4, 0xc8, 0xcc].includes(marker);
    if (startsFrame) return head.readUInt16BE(5) * head.readUInt16BE(7);
    at += next;
  }
  return undefined;
}

/** Each scan is a pass over the whole picture. What follows its end, such as a video, does not count. */
export function checkJpegScans(path: string, bytes: Buffer): void {
  let scans = 0;
  for (let at = bytes.indexOf(0xff); at >= 0;) {
    const { marker, next } = markerAt(bytes, at);
    if (marker === END_OF_IMAGE) return;
    if (marker === START_OF_SCAN) checkLimit(path, ++scans, LIMITS.scans);
    at = bytes.indexOf(0xff, next);
  }
}

/** False if it has no readable size. */
export function checkPictureSize(file: OpenFile, format: 'JPEG' | 'PNG'): boolean {
  checkLimit(file.path, file.size, LIMITS.imageBytes);
  const pixels = (format === 'PNG' ? pngPixels : jpegPixels)(file);
  checkLimit(file.path, pixels ?? 0, LIMITS.pixels);
  return pixels !== undefined;
}
