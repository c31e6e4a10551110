import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { noise } from '../support/numbers';
import { readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { fixture, scratch, writeFile } from '../support/scratch';

export const { bases, cases } = JSON.parse(
  gunzipSync(readFileSync(fixture('lora', 'cases.json.gz'))).toString(),
);

export function decoded(text) {
  return readSafetensors(writeFile(join(scratch(), 'file'), Buffer.from(text, 'base64'))).tensors;
}

export function baseFolder(name, folder = join(scratch(), 'base')) {
  writeFile(join(folder, 'model.safetensors'), Buffer.from(bases[name].weights, 'base64'));
  writeFile(join(folder, 'config.json'), JSON.stringify(bases[name].config));
  return folder;
}

/** Tensors are named without PEFT's prefix. */
export function adapterFolder(tensors, config = {}, folder = join(scratch(), 'adapter')) {
  const named = Object.entries(tensors).map(([name, entry]) => [`base_model.model.${name}`, entry]);
  writeSafetensors(join(folder, 'adapter_model.safetensors'), Object.fromEntries(named));
  writeFile(join(folder, 'adapter_config.json'), JSON.stringify({ peft_type: 'LORA', ...config }));
  return folder;
}

/** The adapter of one of PEFT's cases, with some of its config changed. */
export function caseFolder(name, changes = {}, folder = join(scratch(), 'adapter')) {
  writeFile(join(folder, 'adapter_model.safetensors'), Buffer.from(cases[name].weights, 'base64'));
  writeFile(
    join(folder, 'adapter_config.json'),
    JSON.stringify({ ...cases[name].config, ...changes }),
  );
  return folder;
}

export function matrix(rows, columns, seed, size = 1) {
  return tensor(
    noise(rows * columns, seed).map((value) => value * size),
    [rows, columns],
  );
}

export function product(left, right) {
  const [[rows, rank], [, columns]] = [left.shape, right.shape];
  return new Float64Array(rows * columns).map((_, at) => {
    let total = 0;
    for (let term = 0; term < rank; term++)
      total +=
        left.values[Math.floor(at / columns) * rank + term] *
        right.values[term * columns + (at % columns)];
    return total;
  });
}
