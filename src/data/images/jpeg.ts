import createDecoder, { type MozJPEGModule } from '@jsquash/jpeg/codec/dec/mozjpeg_dec.js';
import binary from 'weightsmith:jpeg';
import type { Picture, Size } from './types';

/** Warnings after which the pixels are not the picture's. */
const DAMAGE = /premature end|bad huffman/i;

let decoder: Promise<MozJPEGModule> | undefined;
let complaints: string[] = [];

function start(): Promise<MozJPEGModule> {
  const complain = (message: string): void => void complaints.push(message);
  // Given the binary, and a name for it, the decoder looks for no file or URL.
  const options = {
    wasmBinary: Buffer.from(binary, 'base64'),
    locateFile: (name: string) => name,
    print: complain,
    printErr: complain,
  };
  return (createDecoder as (options: object) => Promise<MozJPEGModule>)(options);
}

/** As a browser's ImageData. */
interface Rgba extends Size {
  data: Uint8ClampedArray;
}

/** Turned upright, as the camera's EXIF orientation says. */
export async function decode(bytes: Uint8Array): Promise<Picture> {
  const module = await (decoder ??= start());
  complaints = [];
  let image: Rgba | undefined;
  try {
    image = module.decode(bytes, true) as Rgba;
  } catch {
    // libjpeg gives up by exiting, which leaves its memory in no state to be used again.
    decoder = undefined;
  }
  const damage = complaints.find((message) => DAMAGE.test(message));
  if (!image || damage)
    throw new Error(damage ?? complaints.at(-1) ?? 'it is damaged or too large');
  const { width, height, data } = image;
  return {
    width,
    height,
    stride: 4,
    data: new Uint8Array(data.buffer, data.byteOffset, data.length),
  };
}
