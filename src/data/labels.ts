// From the labels that data has to the model's class indices.
import { isRecord } from '../checkpoint/files';
import { InputError } from '../protocol/errors';
import { formatList, plural } from '../protocol/format';
import { countIn } from './settings';
import { excerpt } from './textFile';
import type { DataTarget, Reading } from './types';

/** PyTorch's label for a token that does not count. */
export const PYTORCH_IGNORED = -100;
const LARGEST_INDEX = 2 ** 31 - 1;

/** The classes as the model's config names them. */
export function classNamesOf({ config, task, classCount }: DataTarget): string[] {
  if (task === 'features' || task === 'language_model') return [];
  const { id2label, label2id, label_names: listed } = config ?? {};
  let pairs: [unknown, unknown][] = [];
  if (isRecord(id2label)) pairs = Object.entries(id2label);
  else if (isRecord(label2id)) pairs = Object.entries(label2id).map(([name, id]) => [id, name]);
  else if (Array.isArray(listed)) pairs = [...listed.entries()];
  // The names of some other head say nothing about this one.
  const withNoObject = task === 'detection' && classCount === pairs.length + 1;
  if (classCount !== undefined && classCount !== pairs.length && !withNoObject) return [];
  const names = new Map(pairs.map(([id, name]) => [Number(id), String(name)]));
  return pairs.map((_, index) => names.get(index) ?? String(index));
}

function classCountOf(target: DataTarget): number | undefined {
  const { config, classCount } = target;
  const named = classNamesOf(target).length || undefined;
  // transformers leaves the classes out of a config where they are its default two.
  const usual = /For\w+Classification/.test(String(config?.architectures)) ? 2 : undefined;
  const count = classCount ?? named ?? countIn(config, 'num_labels', 'num_classes') ?? usual;
  // A single logit tells two classes apart.
  return count === 1 ? 2 : count;
}

function spelled(label: unknown): string {
  if (label === undefined || label === null) return '';
  return typeof label === 'string' ? label.trim() : JSON.stringify(label);
}

function folded(name: string): string {
  return name
    .normalize()
    .toLowerCase()
    .replace(/(?<=.)[\s_-]+(?=.)/g, ' ')
    .trim();
}

/** Spreadsheets, pandas and NumPy write 1 as "1.0", "1,0", "1.000e+00" or "TRUE". */
function asIndex(label: string): number | undefined {
  if (/^(true|false)$/i.test(label)) return Number(/^t/i.test(label));
  if (!/^\+?\d+(,\d{1,2}|\.\d+)?(e\+?\d+)?$/i.test(label)) return undefined;
  const value = Number(label.replace(',', '.'));
  return Number.isInteger(value) ? value : undefined;
}

function isMissing(label: string): boolean {
  return /^(|-1([.,]0+)?)$/.test(label);
}

/** Finds a class by its name; exactly first, then loosely, then by one of ImageNet's synonyms. */
function nameFinder(target: DataTarget): (name: string) => number | undefined {
  const names = classNamesOf(target);
  const spellings = [
    (name: string): string[] => [name],
    (name: string): string[] => [folded(name)],
    (name: string): string[] => name.split(',').map(folded),
  ];
  const [exact, loose, synonyms] = spellings.map((spell) => {
    // A name that two classes share finds neither.
    const found = new Map<string, number | undefined>();
    names.forEach((name, index) => {
      for (const key of new Set(spell(name))) found.set(key, found.has(key) ? undefined : index);
    });
    return found;
  });
  const { label2id } = target.config ?? {};
  const aliases = new Map<string, number>();
  for (const [name, id] of Object.entries(isRecord(label2id) ? label2id : {})) {
    const key = folded(name);
    if (Number(id) < names.length && !loose.has(key)) aliases.set(key, Number(id));
  }
  return (name) => {
    const key = folded(name);
    return exact.get(name) ?? loose.get(key) ?? aliases.get(key) ?? synonyms.get(key);
  };
}

function describeClasses(target: DataTarget): string {
  const [names, count] = [classNamesOf(target), classCountOf(target)];
  const range = count === undefined ? 'from 0 up' : `from 0 to ${count - 1}`;
  return names.length > 0
    ? `an index ${range} or one of its names (${formatList(names)})`
    : `an index ${range}, as its config.json has no id2label to name them`;
}

/** The class of each distinct label; undefined where it has none. */
function matchLabels(target: DataTarget, labels: string[]): Map<string, number | undefined> {
  const byName = nameFinder(target);
  const count = classCountOf(target) ?? LARGEST_INDEX;
  // Classes may be named by numbers, as stars from 1 to 5 are, so all the labels decide together.
  const allNamed = labels.every((label) => byName(label) !== undefined);
  return new Map(
    labels.map((label) => {
      const index = allNamed ? undefined : asIndex(label);
      const isNumber = index !== undefined && /\d/.test(label);
      const found = isNumber ? index : (byName(label) ?? index);
      return [label, found !== undefined && found >= 0 && found < count ? found : undefined];
    }),
  );
}

/** Whether every one of these could be a label for the model. */
export function areLabels(target: DataTarget, values: unknown[]): boolean {
  return ![...matchLabels(target, [...new Set(values.map(spelled))]).values()].includes(undefined);
}

export const LABELS_UNUSED = 'The labels are not used, as the model has no classification head.';

/**
 * Undefined where the data has no labels, or the model no classes.
 * @param placeOf Where a label is, to start a sentence: "Line 3".
 */
export function resolveLabels(
  { path, target, notes }: Reading,
  values: ArrayLike<unknown>,
  placeOf: (index: number) => string,
): Int32Array | undefined {
  if (target.task === 'features') {
    notes.push(LABELS_UNUSED);
    return undefined;
  }
  const labels = Array.from(values, spelled);
  const distinct = [...new Set(labels)];
  if (distinct.every(isMissing)) {
    notes.push('Every label is -1 or empty, so the examples count as unlabelled.');
    return undefined;
  }
  const classes = matchLabels(target, distinct);
  const renumbered = distinct.find(
    (label) => (asIndex(label) ?? classes.get(label)) !== classes.get(label),
  );
  const indices = Int32Array.from(labels, (label, index) => {
    const found = classes.get(label);
    if (found !== undefined) return found;
    if (label === '')
      throw new InputError(
        path,
        `${placeOf(index)} has no label, though other examples do.`,
        'Label it or remove it.',
      );
    throw new InputError(
      path,
      `${placeOf(index)} has the label "${excerpt(label, 60)}", which is not a class of ${target.path}.`,
      `Use ${describeClasses(target)}.`,
    );
  });
  if (renumbered !== undefined)
    notes.push(
      `The labels are read as the model's class names, so "${renumbered}" is class ${classes.get(renumbered)}.`,
    );
  return indices;
}

/** The class of each of these sorted folders, by its name or else by its place. */
export function classesOfFolders(
  { path, target, notes }: Reading,
  folders: string[],
): number[] | undefined {
  const matched = [...matchLabels(target, folders).values()];
  if (matched.every((index) => index !== undefined)) return matched;
  if (folders.length === 1) {
    notes.push(`"${folders[0]}" is not a class of the model, so its images count as unlabelled.`);
    return undefined;
  }
  const count = classCountOf(target);
  const contradictsOrder = matched.some((index, place) => index !== undefined && index !== place);
  if (contradictsOrder || folders.length > (count ?? Infinity)) {
    throw new InputError(
      path,
      `Of its ${plural(folders.length, 'sub-folder')}, "${folders[matched.indexOf(undefined)]}" is not a class of ${target.path}.`,
      `Name each by ${describeClasses(target)}.`,
    );
  }
  const doubt =
    count !== undefined && folders.length < count
      ? ` The model has ${count} classes, so this is right only if they are its first ${folders.length}.`
      : '';
  notes.push(
    `The model does not know the names of the ${plural(folders.length, 'sub-folder')}, so they are classes in sorted order, with "${folders[0]}" as 0.${doubt}`,
  );
  return folders.map((_, place) => place);
}
