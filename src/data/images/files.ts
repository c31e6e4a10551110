// Pictures that are files: a folder of them, or those that a COCO file lists.
import { readdirSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { explaining, isFile, isRecord, realPath, statIfPresent } from '../../checkpoint/files';
import { InputError } from '../../protocol/errors';
import { formatList, plural } from '../../protocol/format';
import { classesOfFolders } from '../labels';
import { emptyError } from '../textFile';
import type { Reading } from '../types';
import { cocoObjects } from './coco';
import { checkPicture, PICTURE_NAME, readPicture } from './decode';
import type { PictureSet } from './types';

/** What file managers and archivers leave about. */
const CLUTTER = /^(\..*|__MACOSX|Thumbs\.db|desktop\.ini)$/i;
const SPLIT = /^(train|test|val|valid|validation|dev)(ing)?\d*$/i;

/** Sorted as Python sorts, which is how training code numbers class folders. */
export function namesIn(folder: string): string[] {
  return explaining(folder, () => readdirSync(folder))
    .filter((name) => !CLUTTER.test(name))
    .sort();
}

function filesUnder(path: string, above: string[]): string[] {
  if (!statIfPresent(path)?.isDirectory()) return [path];
  // A link back up would never end.
  const real = realPath(path);
  return above.includes(real)
    ? []
    : namesIn(path).flatMap((name) => filesUnder(join(path, name), [...above, real]));
}

function picturesOf(folder: string, files: string[]): PictureSet {
  files.forEach(checkPicture);
  return {
    files,
    size: files.length,
    describe: (index) => relative(folder, files[index]).replaceAll('\\', '/'),
    read: (index) => readPicture(files[index]),
  };
}

export function folderPictures(reading: Reading): PictureSet {
  const { path, target, notes } = reading;
  const top = [realPath(path)];
  const entries = namesIn(path).map((name) => {
    const all = filesUnder(join(path, name), top);
    return {
      name,
      all,
      pictures: all.filter((file) => PICTURE_NAME.test(file)),
      isFolder: all[0] !== join(path, name),
    };
  });
  const folders = entries.filter(({ isFolder }) => isFolder);
  const isFlat = folders.every(({ pictures }) => pictures.length === 0);
  const files = (isFlat ? entries : folders).flatMap(({ pictures }) => pictures);
  const used = new Set(files);
  const others = entries
    .flatMap(({ all }) => all)
    .filter((file) => !used.has(file))
    .map((file) => relative(path, file));
  if (files.length === 0) {
    const advice =
      others.length > 0
        ? `Name a data file itself, or convert other images. It holds ${formatList(others, 4)}.`
        : 'Check the path.';
    throw new InputError(path, 'This folder has no JPEG or PNG images and no IDX files.', advice);
  }
  if (others.length > 0)
    notes.push(
      `Left out ${plural(others.length, 'file')}, as not JPEG or PNG${isFlat ? '' : ' in a sub-folder'}: ${formatList(others, 3)}.`,
    );
  const names = folders.map(({ name }) => name);
  if (!isFlat && names.length > 1 && names.every((name) => SPLIT.test(name)))
    throw new InputError(
      path,
      `Its sub-folders (${formatList(names)}) are splits, not classes.`,
      'Name one of them.',
    );
  if (isFlat)
    notes.push('The folder has no sub-folder for each class, so its images are unlabelled.');
  // An empty folder still holds its class's place in the order.
  const classes =
    isFlat || target.task !== 'classification' ? undefined : classesOfFolders(reading, names);
  return {
    ...picturesOf(path, files),
    labels:
      classes &&
      Int32Array.from(folders.flatMap(({ pictures }, at) => pictures.map(() => classes[at]))),
    classNames: classes?.every((index, at) => index === at) ? names : undefined,
  };
}

/** The file names in a COCO file; undefined for any other JSON. */
export function cocoNames(value: unknown): string[] | undefined {
  if (!isRecord(value) || !Array.isArray(value.images)) return undefined;
  const names = value.images.map((image) => (isRecord(image) ? image.file_name : undefined));
  return names.every((name) => typeof name === 'string')
    ? names.map((name) => name.replaceAll('\\', '/'))
    : undefined;
}

export function cocoPictures(reading: Reading, names: string[], coco: unknown): PictureSet {
  const { path, notes, target } = reading;
  if (names.length === 0) throw emptyError(path);
  const stray = names.find((name) => name.split('/').includes('..'));
  if (stray !== undefined)
    throw new InputError(
      path,
      `The image "${stray}" lies outside the data's folder.`,
      'Put the images beside it, and name them without "..".',
    );
  // COCO itself keeps annotations/instances_val2017.json beside val2017/.
  const split = basename(path).replace(/^.*_|\.json$/gi, '');
  const places = ['.', '..'].flatMap((up) =>
    ['.', 'images', split, join('images', split), 'data'].map((name) =>
      join(dirname(path), up, name),
    ),
  );
  const folder = places.find((place) => isFile(join(place, names[0]))) ?? dirname(path);
  const missing = names.filter((name) => !isFile(join(folder, name)));
  if (missing.length > 0)
    throw new InputError(
      path,
      `${missing.length} of its ${plural(names.length, 'image')} cannot be found: ${formatList(missing, 3)}.`,
      'Put them beside it, or in a folder named "images" there.',
    );
  const detects = target.task === 'detection';
  if (!detects)
    notes.push(
      'COCO annotations are of objects, not of whole images, so the images count as unlabelled.',
    );
  const pictures = picturesOf(
    folder,
    names.map((name) => join(folder, name)),
  );
  const annotated = detects && isRecord(coco) ? cocoObjects(reading, coco) : undefined;
  return { ...pictures, ...annotated, files: [path, ...pictures.files] };
}
