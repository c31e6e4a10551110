// How large a picture says it is, read before anything is decoded.
import type { OpenFile } from '../../checkpoint/files';
import { checkLimit, LIMITS } from '../../checkpoint/limits';

const MOST_SEGMENTS = 10_000;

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

/** Like libjpeg, it passes over stray bytes between segments. */
function jpegPixels(file: OpenFile): number | undefined {
  for (let [at, steps] = [2, 0]; steps < MOST_SEGMENTS; steps++) {
    const head = file.read(at, 9);
    if (head.length < 9) return undefined;
    const marker = head[0] === 0xff ? head[1] : 0;
    const hasLength = marker > 1 && marker !== 0xff && (marker < 0xd0 || marker > 0xd9);
    const startsFrame = marker >> 4 === 0xc && ![0xc4, 0xc8, 0xcc].includes(marker);
    if (startsFrame) return head.readUInt16BE(5) * head.readUInt16BE(7);
    at += hasLength ? 2 + head.readUInt16BE(2) : 1;
  }
  return undefined;
}

/** False if it has no readable size. */
export function checkPictureSize(file: OpenFile, format: 'JPEG' | 'PNG'): boolean {
  checkLimit(file.path, file.size, LIMITS.imageBytes);
  const pixels = (format === 'PNG' ? pngPixels : jpegPixels)(file);
  checkLimit(file.path, pixels ?? 0, LIMITS.pixels);
  return pixels !== undefined;
}
