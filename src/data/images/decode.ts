import { withFile } from '../../checkpoint/files';
import { InputError, messageOf } from '../../protocol/errors';
import type { Picture } from './types';

export const PICTURE_NAME = /\.(jpe?g|jfif|png)$/i;

/** By the first bytes, since many a .jpg file is a PNG. */
export function pictureFormat(head: Buffer): 'JPEG' | 'PNG' | undefined {
  if (head[0] === 0xff && head[1] === 0xd8) return 'JPEG';
  return head.toString('latin1', 0, 4) === '\x89PNG' ? 'PNG' : undefined;
}

export function checkPicture(path: string): void {
  if (withFile(path, (file) => pictureFormat(file.read(0, 4)))) return;
  throw new InputError(
    path,
    'This is not a JPEG or PNG image, whatever its name says.',
    'Convert it or remove it.',
  );
}

export async function readPicture(path: string): Promise<Picture> {
  const bytes = withFile(path, (file) => file.read(0, file.size));
  const format = pictureFormat(bytes) ?? 'JPEG';
  const { decode } = await (format === 'PNG' ? import('./png') : import('./jpeg'));
  try {
    return await decode(bytes);
  } catch (error) {
    throw new InputError(
      path,
      `This ${format} image cannot be decoded (${messageOf(error)}).`,
      'Save it again as an ordinary RGB image, or remove it.',
    );
  }
}
