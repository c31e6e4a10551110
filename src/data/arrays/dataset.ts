// Arrays that go to the model as they are, one for each input.
import { elementCount, isFloat } from '../../compute/dtypes';
import type { HostTensor, Port } from '../../graph/types';
import { InputError } from '../../protocol/errors';
import { formatList, formatShape, plural } from '../../protocol/format';
import { evenGrouping, groups, labelsOfGroup, tokenBudget } from '../batching';
import { classNamesOf, PYTORCH_IGNORED, resolveLabels } from '../labels';
import { countIn } from '../settings';
import { takesFloats, tensorFor, type Numbers } from '../tensors';
import { derivedInput, nextTokens, portFor, positionLimit, roleOf } from '../text/inputs';
import { emptyError } from '../textFile';
import { IGNORED, type Dataset, type Reading } from '../types';
import type { StoredArray } from './stored';

const LABEL_NAME = /^(labels?|targets?|y)$/i;

function rowOf(array: StoredArray, index: number): Numbers {
  const width = elementCount(array.shape.slice(1));
  return array.read(index * width, width);
}

function allOf(array: StoredArray): Numbers {
  return array.read(0, elementCount(array.shape));
}

function namesOf(items: { name: string }[]): string {
  return formatList(items.map(({ name }) => `"${name}"`));
}

function findLabels(
  { path, options, target }: Reading,
  arrays: StoredArray[],
): StoredArray | undefined {
  const { label_column: given } = options;
  const spare = arrays.filter(({ name }) => !target.inputs.some((port) => port.name === name));
  const found = spare.find(({ name }) =>
    given === undefined ? LABEL_NAME.test(name) : name === given,
  );
  if (found || given === undefined || given === 'none') return found;
  throw new InputError(
    path,
    `It has no array "${given}" of labels.`,
    `Set label_column to one of ${namesOf(spare)}.`,
  );
}

/** The array for each input, but for those that follow from the token ids. */
function matchInputs(
  { path, target, notes }: Reading,
  arrays: StoredArray[],
): Map<Port, StoredArray> {
  const matched = new Map<Port, StoredArray>();
  const hasTokens = portFor('ids', target) !== undefined;
  for (const port of target.inputs) {
    let array = arrays.find(({ name }) => name === port.name);
    if (!array && arrays.length === 1 && target.inputs.length === 1) {
      [array] = arrays;
      notes.push(`The array "${array.name}" feeds the input "${port.name}".`);
    }
    const role = roleOf(port, target);
    if (array) matched.set(port, array);
    else if (!hasTokens || role === undefined || role === 'ids')
      throw new InputError(
        path,
        `It has no array for the input "${port.name}" of ${target.path}.`,
        `Name the arrays as the inputs are named: ${namesOf(target.inputs)}. It has ${namesOf(arrays) || 'none'}.`,
      );
    else if (role === 'mask')
      notes.push(`There is no "${port.name}", so no token counts as padding.`);
  }
  const unused = arrays.filter((array) => ![...matched.values()].includes(array));
  if (unused.length > 0) notes.push(`The model has no use for ${namesOf(unused)}.`);
  return matched;
}

function checkFit({ path, notes }: Reading, port: Port, array: StoredArray): void {
  const { name, shape, dtype } = array;
  const wanted = port.shape ?? shape;
  if (
    wanted.length !== shape.length ||
    wanted.some((size, axis) => axis > 0 && typeof size === 'number' && size !== shape[axis])
  )
    throw new InputError(
      path,
      `The array "${name}" is ${formatShape(shape)}, and the model takes ${wanted.join(' × ')}.`,
      'Save it in that shape, with the examples along the first axis.',
    );
  // An array that cannot be read says so now.
  rowOf(array, 0);
  if (isFloat(dtype) && !takesFloats(port) && !allOf(array).every(Number.isInteger))
    throw new InputError(
      path,
      `The array "${name}" has fractions, and the model takes ${port.type}.`,
      'Save it as integers.',
    );
  if (dtype === 'U8' && takesFloats(port))
    notes.push(`The bytes of "${name}" are fed as they are, with no scaling.`);
}

/** How many of each row's tokens are not padding, once they are known to suit the model. */
function tokenLengths({ path, target }: Reading, ids: StoredArray, mask?: StoredArray): number[] {
  const [size, width] = ids.shape;
  const vocabulary = countIn(target.config, 'vocab_size') ?? Infinity;
  const values = allOf(ids);
  const beyond = values.findIndex((id) => id < 0 || id >= vocabulary);
  if (beyond >= 0)
    throw new InputError(
      path,
      `Example ${Math.floor(beyond / width) + 1} has the token id ${values[beyond]}, which is not in the model's vocabulary.`,
      'Use the tokenizer that the model was trained with.',
    );
  if (width > positionLimit(target))
    throw new InputError(
      path,
      `Its examples have ${width} tokens, and the model takes ${positionLimit(target)}.`,
      'Truncate them.',
    );
  if (mask && formatShape(mask.shape) !== formatShape(ids.shape))
    throw new InputError(
      path,
      `"${mask.name}" is ${formatShape(mask.shape)} and "${ids.name}" is ${formatShape(ids.shape)}.`,
      'Save both in one shape.',
    );
  const flags = mask && allOf(mask);
  return Array.from({ length: size }, (_, index) => {
    const row = flags?.subarray(index * width, (index + 1) * width);
    if (!row?.includes(0)) return width;
    const length = row.indexOf(0);
    if (length > 0 && row.subarray(length).every((flag) => flag === 0)) return length;
    throw new InputError(
      path,
      `Example ${index + 1} is empty, or has padding before its last token.`,
      'Pad on the right.',
    );
  });
}

type LabelsOf = (index: number) => ArrayLike<number>;

/** `width` classes for each example; none for padding, nor where PyTorch would ignore one. */
function classLabels(
  reading: Reading,
  array: StoredArray,
  width: number,
  lengths?: number[],
): LabelsOf | undefined {
  const values = allOf(array);
  const counts = (at: number): boolean =>
    reading.target.task !== 'token_classification' ||
    (values[at] !== PYTORCH_IGNORED &&
      values[at] !== IGNORED &&
      at % width < (lengths?.[Math.floor(at / width)] ?? width));
  const places = [...values.keys()].filter(counts);
  const classes = resolveLabels(
    reading,
    places.map((at) => values[at]),
    (index) => `Example ${Math.floor(places[index] / width) + 1}`,
  );
  if (!classes) return undefined;
  const labels = new Int32Array(values.length).fill(IGNORED);
  places.forEach((at, index) => (labels[at] = classes[index]));
  return (index) => labels.subarray(index * width, (index + 1) * width);
}

/** As in transformers, given labels line up with the ids, and are shifted here. */
function languageLabels(
  { path }: Reading,
  ids: StoredArray,
  lengths: number[],
  given?: StoredArray,
): LabelsOf {
  if (given) {
    const tokens = allOf(ids);
    const odd = allOf(given).findIndex((label, at) => label >= 0 && label !== tokens[at]);
    if (odd >= 0)
      throw new InputError(
        path,
        `The labels of example ${Math.floor(odd / ids.shape[1]) + 1} are not its token ids.`,
        'Leave them out, or save the ids unshifted, with -100 for tokens that do not count.',
      );
  }
  return (index) =>
    nextTokens(rowOf(given ?? ids, index).subarray(0, lengths[index])).map((label) =>
      Math.max(label, IGNORED),
    );
}

export function arrayDataset(reading: Reading, arrays: StoredArray[]): Dataset {
  const { path, target, notes } = reading;
  const labelArray = findLabels(reading, arrays);
  const inputs = matchInputs(
    reading,
    arrays.filter((array) => array !== labelArray),
  );
  const [first] = inputs.values();
  const size = first?.shape[0];
  if (!size) throw emptyError(path);
  const uneven = [...inputs.values(), labelArray ?? first].find(({ shape }) => shape[0] !== size);
  if (uneven)
    throw new InputError(
      path,
      `"${first.name}" has ${plural(size, 'example')}, and "${uneven.name}" is ${formatShape(uneven.shape)}.`,
      'Give every array one row for each example.',
    );
  for (const [port, array] of inputs) checkFit(reading, port, array);

  const [ids, mask] = (['ids', 'mask'] as const).map(
    (role) => [...inputs].find(([port]) => roleOf(port, target) === role)?.[1],
  );
  const lengths = ids && tokenLengths(reading, ids, mask);
  const tokens = (ids ?? first).shape[1];
  const labelWidth =
    target.task === 'token_classification' || target.task === 'language_model' ? tokens : 1;
  if (
    labelArray &&
    target.task !== 'features' &&
    elementCount(labelArray.shape) !== size * labelWidth
  )
    throw new InputError(
      path,
      `"${labelArray.name}" is ${formatShape(labelArray.shape)}, and the model needs ${plural(labelWidth, 'label')} for each example.`,
      'Save class indices, not one-hot rows.',
    );
  const labelsOf =
    target.task === 'language_model'
      ? ids && lengths && languageLabels(reading, ids, lengths, labelArray)
      : labelArray && classLabels(reading, labelArray, labelWidth, lengths);
  const elements = [...inputs.values()].reduce(
    (sum, { shape }) => sum + elementCount(shape.slice(1)),
    0,
  );
  const grouping = ids
    ? { ...evenGrouping(tokens), budget: tokenBudget(target) }
    : evenGrouping(elements);

  function feed(port: Port, rows: number[]): HostTensor {
    const array = inputs.get(port);
    if (!array)
      return derivedInput(
        port,
        target,
        rows.map((index) => lengths?.[index] ?? tokens),
        tokens,
      );
    const shape = [rows.length, ...array.shape.slice(1)];
    const values = new (port.type === 'float32' ? Float32Array : Float64Array)(elementCount(shape));
    rows.forEach((index, row) =>
      values.set(rowOf(array, index), (row * values.length) / rows.length),
    );
    return tensorFor(port, shape, values);
  }

  return {
    path,
    files: [path],
    size,
    labelled: labelsOf !== undefined,
    classNames: classNamesOf(target),
    notes,
    describe: (index) => `Example ${index + 1}`,
    *batches(indices, most) {
      for (const group of groups(target, grouping, indices, most)) {
        yield {
          indices: group.indices,
          feeds: Object.fromEntries(
            target.inputs.map((port) => [port.name, feed(port, group.rows)]),
          ),
          labels: labelsOf && labelsOfGroup(group, labelWidth, labelsOf),
          lengths: lengths && group.indices.map((index) => lengths[index]),
        };
      }
    },
  };
}
