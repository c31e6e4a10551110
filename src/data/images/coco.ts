// The objects of a COCO file, as shares of their images and in a model's classes.
import { isRecord } from '../../checkpoint/files';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import type { Reading, TrueObject } from '../types';

type Item = Record<string, unknown>;

function itemsIn({ path }: Reading, coco: Item, key: string): Item[] {
  const items = coco[key] ?? [];
  if (Array.isArray(items) && items.every(isRecord)) return items;
  throw new InputError(
    path,
    `Its "${key}" is not a list of objects.`,
    'Save it in the COCO format.',
  );
}

/** By name if the model has them all, else by number if it has that many classes, else in order. */
function classesOf({ path, target, notes }: Reading, categories: Item[]): Map<unknown, number> {
  const { id2label } = target.config ?? {};
  const known = new Map(
    Object.entries(isRecord(id2label) ? id2label : {}).map(([id, name]) => [
      String(name).toLowerCase(),
      Number(id),
    ]),
  );
  const named = categories.map(({ name }) => known.get(String(name).toLowerCase()));
  if (named.every((index) => index !== undefined))
    return new Map(categories.map(({ id }, at) => [id, named[at]]));
  const count = target.classCount ?? (known.size || Infinity);
  const ids = categories.map(({ id }) => Number(id)).sort((a, b) => a - b);
  const byNumber =
    ids.every((id) => Number.isInteger(id) && id >= 0 && id < count) && count > ids.length + 1;
  if (ids.length > count)
    throw new InputError(
      path,
      `It has ${ids.length} categories, and ${target.path} has ${count} classes.`,
      "Use the data of that model's task.",
    );
  const missing = categories
    .filter((_, at) => named[at] === undefined)
    .map(({ name }) => String(name));
  notes.push(
    `The model's config does not name ${formatList(missing, 3)}, so its classes are taken to be the categories' ${byNumber ? 'ids' : 'places in the order of their ids'}.`,
  );
  return new Map(categories.map(({ id }) => [id, byNumber ? Number(id) : ids.indexOf(Number(id))]));
}

/** For each image in the file's order. Undefined for a file that lists images alone. */
export function cocoObjects(
  reading: Reading,
  coco: Item,
): { objects: TrueObject[][]; classNames: string[] } | undefined {
  const [images, annotations, categories] = ['images', 'annotations', 'categories'].map((key) =>
    itemsIn(reading, coco, key),
  );
  if (annotations.length === 0) return undefined;
  const classes = classesOf(reading, categories);
  const places = new Map(images.map(({ id }, at) => [id, at]));
  const objects = images.map((): TrueObject[] => []);
  annotations.forEach(({ image_id: image, category_id: category, bbox, iscrowd }, at) => {
    const refuse = (problem: string): never => {
      throw new InputError(
        reading.path,
        `Annotation ${at + 1} ${problem}.`,
        'Correct or remove it.',
      );
    };
    const place = places.get(image) ?? refuse('is of an image that the file does not list');
    const label = classes.get(category) ?? refuse('is of a category that the file does not list');
    const sides = [images[place].width, images[place].height].map(Number);
    if (!sides.every((side) => side > 0)) refuse('is of an image without a width and a height');
    if (!Array.isArray(bbox) || bbox.length !== 4 || !bbox.every(Number.isFinite))
      refuse('has no bbox of four numbers');
    const box = (bbox as number[]).map((x, axis) => x / sides[axis % 2]) as TrueObject['box'];
    objects[place].push({ box, label, isCrowd: Boolean(iscrowd) });
  });
  const { id2label } = reading.target.config ?? {};
  const classNames = Object.assign([], isRecord(id2label) ? id2label : {}) as string[];
  for (const { id, name } of categories) classNames[classes.get(id) ?? 0] = String(name);
  return { objects, classNames };
}
