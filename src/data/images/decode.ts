import { withFile, type OpenFile } from '../../checkpoint/files';
import { InputError, messageOf } from '../../protocol/errors';
import { checkJpegScans, checkPictureSize, pictureFormat } from './header';
import type { Picture } from './types';

export const PICTURE_NAME = /\.(jpe?g|jfif|png)$/i;

function formatOf(file: OpenFile): 'JPEG' | 'PNG' {
  const format = pictureFormat(file.read(0, 4));
  if (!format)
    throw new InputError(
      file.path,
      'This is not a JPEG or PNG image, whatever its name says.',
      'Convert it or remove it.',
    );
  if (!checkPictureSize(file, format)) throw undecodable(file.path, format, 'it gives no size');
  return format;
}

function undecodable(path: string, format: string, cause: string): InputError {
  return new InputError(
    path,
    `This ${format} image cannot be decoded (${cause}).`,
    'Save it again as an ordinary RGB image, or remove it.',
  );
}

export function checkPicture(path: string): void {
  withFile(path, formatOf);
}

export async function readPicture(path: string): Promise<Picture> {
  const [format, bytes] = withFile(
    path,
    (file) => [formatOf(file), file.read(0, file.size)] as const,
  );
  if (format === 'JPEG') checkJpegScans(path, bytes);
  const { decode } = await (format === 'PNG' ? import('./png') : import('./jpeg'));
  try {
    return await decode(bytes);
  } catch (error) {
    throw undecodable(path, format, messageOf(error));
  }
}
