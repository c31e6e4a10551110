import { join } from 'node:path';
import { openDataset } from '../../src/data/open';
import { fixture, scratch, writeFile } from '../support/scratch';

export function port(name, shape, type = 'int64') {
  return { name, type, shape };
}

export function tokenPorts(...names) {
  return names.map((name) => port(name, ['batch', 'tokens']));
}

export function textTarget(changes = {}) {
  return {
    path: 'model',
    task: 'classification',
    inputs: tokenPorts('input_ids', 'attention_mask', 'token_type_ids'),
    folders: [scratch(), fixture('data', 'vocabularies', 'cased')],
    config: { id2label: { 0: 'NEGATIVE', 1: 'POSITIVE' }, pad_token_id: 0 },
    ...changes,
  };
}

export function imageTarget(changes = {}) {
  return {
    path: 'model',
    task: 'classification',
    inputs: [port('pixel_values', ['batch', 3, 'height', 'width'], 'float32')],
    folders: [fixture('data', 'preprocessors', 'vit')],
    ...changes,
  };
}

export function jsonLines(rows) {
  return rows.map((row) => JSON.stringify(row)).join('\n');
}

export function openText(name, contents, target = textTarget(), options = {}) {
  return openDataset(writeFile(join(scratch(), name), contents), target, options);
}

export async function batchesOf(dataset, most?) {
  const batches = [];
  for await (const batch of dataset.batches([...Array(dataset.size).keys()], most))
    batches.push(batch);
  return batches;
}

/** For each input and for the labels, each example's values without padding, in the file's order. */
export async function contentsOf(dataset) {
  const contents = {};
  for (const { indices, feeds, labels, lengths } of await batchesOf(dataset)) {
    const rows = Object.values(feeds)[0].shape[0];
    for (const [name, { data }] of Object.entries({
      ...feeds,
      ...(labels && { labels: { data: labels } }),
    })) {
      const width = data.length / rows;
      contents[name] ??= [];
      indices.forEach((index, row) => {
        const values = data.subarray(row * width, (row + 1) * width).subarray(0, lengths?.[row]);
        contents[name][index] = Array.from(values, Number);
      });
    }
  }
  return contents;
}

export async function labelsOf(opening) {
  return (await contentsOf(await opening)).labels?.flat();
}
