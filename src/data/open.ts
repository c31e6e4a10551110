// Tells the formats apart. Each one's library is loaded only when a file needs it.
import { statSync } from 'node:fs';
import { extname, join } from 'node:path';
import { explaining, withFile } from '../checkpoint/files';
import { looksLikeSafetensors } from '../checkpoint/safetensors/header';
import { InputError } from '../protocol/errors';
import { imageDataset, picturePort } from './images/dataset';
import { cocoNames, cocoPictures, folderPictures, namesIn } from './images/files';
import { pictureFormat } from './images/header';
import { IDX_NAME, idxImagesAmong, idxPictures, isGzip, isIdx } from './images/idx';
import { COCO_NAME } from './names';
import { isKnownColumn } from './table/columns';
import { parseJsonItems, tableOfJson } from './table/json';
import type { Table } from './table/types';
import { tokenPort } from './text/inputs';
import { readDataText } from './textFile';
import type { DataOptions, Dataset, DataTarget, Reading } from './types';

/** Formats that people have data in, and what to do with each. */
const UNREAD: [extensions: RegExp, what: string, advice: string][] = [
  [
    /^\.(parquet|arrow|feather)$/,
    'a Parquet or Arrow file',
    'Export it as JSONL: dataset.to_json("data.jsonl").',
  ],
  [/^\.(xlsx?|ods|numbers)$/, 'a spreadsheet', 'Save it as CSV in UTF-8.'],
  [
    /^\.(pt|pth|pkl|pickle)$/,
    'a pickle, which can run code when it is loaded',
    'Save the arrays as .npz or .safetensors.',
  ],
  [
    /^\.npy$/,
    'a single array with no name',
    'Save it with numpy.savez, named as the input of the model.',
  ],
  [/^\.(zip|tar|tgz|bz2|xz|zst|7z)$/, 'an archive', 'Unpack it first.'],
];

/** Reads and checks examples for one model. Images are decoded later, a batch at a time. */
export async function openDataset(
  path: string,
  target: DataTarget,
  options: DataOptions,
): Promise<Dataset> {
  const reading: Reading = { path, target, options, notes: [] };
  return explaining(path, () => statSync(path)).isDirectory()
    ? openFolder(reading)
    : openFile(reading);
}

async function openFolder(reading: Reading): Promise<Dataset> {
  const names = namesIn(reading.path);
  const idx = idxImagesAmong(reading, names);
  if (idx) return imageDataset(reading, idxPictures(reading, idx));
  const coco = names.filter((name) => COCO_NAME.test(name));
  if (coco.length === 1) return openText({ ...reading, path: join(reading.path, coco[0]) });
  picturePort(reading);
  return imageDataset(reading, folderPictures(reading));
}

async function openFile(reading: Reading): Promise<Dataset> {
  const { path } = reading;
  const extension = extname(path).toLowerCase();
  const unread = UNREAD.find(([extensions]) => extensions.test(extension));
  if (unread)
    throw new InputError(path, `This is ${unread[1]}, and is not read as data.`, unread[2]);
  const [head, isSafetensors] = withFile(
    path,
    (file) => [file.read(0, 4), looksLikeSafetensors(file)] as const,
  );
  if (isSafetensors || extension === '.safetensors' || extension === '.npz') {
    const [{ arrayDataset }, stored] = await Promise.all([
      import('./arrays/dataset'),
      import('./arrays/stored'),
    ]);
    return arrayDataset(
      reading,
      extension === '.npz' ? await stored.npzArrays(path) : stored.safetensorsArrays(path),
    );
  }
  if (isIdx(head) || isGzip(head) || IDX_NAME.test(path))
    return imageDataset(reading, idxPictures(reading, path));
  if (pictureFormat(head))
    throw new InputError(path, 'This is a single image.', 'Name the folder that holds the images.');
  return openText(reading);
}

/** Under another extension, the first line tells a table from plain text. */
function textFormat({ path, options }: Reading, text: string): 'json' | 'delimited' | 'plain' {
  if (/\.(json|jsonl|ndjson)$/i.test(path)) return 'json';
  if (/\.(csv|tsv|tab)$/i.test(path)) return 'delimited';
  if (/^\s*(\[\s*)?\{\s*"/.test(text)) return 'json';
  const names = text
    .trimStart()
    .split('\n', 1)[0]
    .replaceAll('"', '')
    .split(/[\t,;]/);
  const hasHeader = names.filter((name) => isKnownColumn(name, options)).length > 1;
  return hasHeader || options.text_column !== undefined || options.label_column !== undefined
    ? 'delimited'
    : 'plain';
}

async function openText(reading: Reading): Promise<Dataset> {
  const { path, target } = reading;
  const text = readDataText(reading);
  const format = textFormat(reading, text);
  const items = format === 'json' ? parseJsonItems(path, text) : undefined;
  const images = items?.length === 1 ? cocoNames(items[0].value) : undefined;
  if (images) return imageDataset(reading, cocoPictures(reading, images, items?.[0].value));
  tokenPort(path, target);
  let contents: Table | string = text;
  if (items) contents = tableOfJson(path, items);
  else if (format === 'delimited')
    contents = (await import('./table/delimited')).readDelimited(reading, text);
  return (await import('./text/examples')).textDataset(reading, contents);
}
