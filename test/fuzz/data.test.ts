import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { unzipSync, zipSync } from 'fflate';
import { expect } from 'vitest';
import { openDataset } from '../../src/data/open';
import { readDelimited } from '../../src/data/table/delimited';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { batchesOf, imageTarget, jsonLines, openText, port, textTarget } from '../data/targets';
import { context } from '../support/engine';
import { fixture, readJson, root, scratch, writeFile } from '../support/scratch';
import { byteDamage, fuzz, oneOf, property, textDamage, valueDamage } from './mutations';

const read = async (opening) => batchesOf(await opening);
const ROWS = [
  { text: 'A fine, "quoted" film', label: 1 },
  { text: 'Dull.\nVery dull', label: 'NEGATIVE' },
];
const TABLES = [
  ['t.jsonl', jsonLines(ROWS)],
  ['t.json', JSON.stringify({ data: ROWS })],
  ['t.csv', 'Title\ntext,label\n"A fine, ""quoted"" film",1\n"Dull.\nVery dull",0\n'],
  ['t.tsv', 'sentence\tlabel\nA "fine" film\t1\nDull\t0\n'],
  ['t.txt', 'A fine film.\nA dull one.\n'],
];

fuzz('table: text', oneOf(TABLES, fc.oneof(textDamage, byteDamage)), ([[name, text], damage]) =>
  read(openText(name, damage(text))),
);

fuzz(
  'table: values',
  oneOf(['classification', 'token_classification'], valueDamage),
  ([task, damage]) => {
    const rows = task === 'classification' ? ROWS : [{ tokens: ['a', 'film'], ner_tags: [0, 1] }];
    return read(openText('t.jsonl', jsonLines(damage(rows)), textTarget({ task })));
  },
);

const cell = fc
  .string({ unit: fc.constantFrom('a', 'é', ' ', ',', ';', '\t', '"', '\n', '='), maxLength: 8 })
  .map((text) => `x${text}x`);
property(
  'table: quoted cells come back as they were',
  fc.tuple(fc.constantFrom(',', ';'), fc.array(fc.tuple(cell, cell), { minLength: 1 })),
  ([delimiter, rows]) => {
    const lines = rows.map((row) =>
      row.map((text) => `"${text.replaceAll('"', '""')}"`).join(delimiter),
    );
    const reading = { path: 't.csv', target: textTarget(), options: {}, notes: [] };
    const table = readDelimited(reading, [`text${delimiter}label`, ...lines].join('\n'));
    expect(table.rows.map(({ cells }) => cells)).toEqual(rows);
  },
);

const TOKENIZER_FILES = ['tokenizers', 'vocabularies'].flatMap((form) =>
  ['cased', 'qwen', 'roberta'].flatMap((name) =>
    readdirSync(fixture('data', form, name))
      .filter((file) => file.endsWith('.json'))
      .map((file) => [fixture('data', form, name), file]),
  ),
);

function damagedCopy(original, name, damage) {
  const folder = scratch();
  cpSync(original, folder, { recursive: true });
  writeFile(join(folder, name), JSON.stringify(damage(readJson(join(folder, name)))));
  return folder;
}

fuzz('tokenizer', oneOf(TOKENIZER_FILES, valueDamage), ([[folder, name], damage]) =>
  read(openText(...TABLES[0], textTarget({ folders: [damagedCopy(folder, name, damage)] }))),
);

const MODELS = [
  [join(root, 'media', 'sample', 'base'), join(root, 'media', 'sample', 'faded')],
  ...['llama', 'gpt2'].map((name) => [
    fixture('parity', name, 'base'),
    writeFile(join(scratch(), 't.txt'), 'ab a b c ab'),
  ]),
];
fuzz('model config', oneOf(MODELS, valueDamage), ([[folder, data], damage]) =>
  evaluateModel(
    { model: damagedCopy(folder, 'config.json', damage), data, parameters: { samples: 2 } },
    context,
  ),
);

const IMAGES = readdirSync(fixture('data', 'images'));
const imageBytes = (name) => readFileSync(fixture('data', 'images', name));

fuzz('image', oneOf(IMAGES, byteDamage), ([name, damage]) => {
  const folder = scratch();
  writeFile(join(folder, name), damage(imageBytes(name)));
  return read(openDataset(folder, imageTarget(), {}));
});

const picture = writeFile(join(scratch(), 'a.png'), imageBytes('tall.png'));
fuzz(
  'preprocessor',
  oneOf(readdirSync(fixture('data', 'preprocessors')), valueDamage),
  ([name, damage]) => {
    const folder = damagedCopy(
      fixture('data', 'preprocessors', name),
      'preprocessor_config.json',
      damage,
    );
    return read(openDataset(join(picture, '..'), imageTarget({ folders: [folder] }), {}));
  },
);

fuzz('coco', valueDamage, (damage) => {
  const coco = JSON.stringify(damage({ images: [{ id: 1, file_name: 'a.png' }], annotations: [] }));
  const path = writeFile(join(scratch(), 'instances.json'), coco);
  cpSync(picture, join(path, '..', 'a.png'));
  return read(openDataset(path, imageTarget(), {}));
});

const IDX = Buffer.from([0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 2, 0, 0, 0, 3, ...Array(12).fill(9)]);
fuzz('idx', oneOf(['plain', 'inside gzip', 'gzip'], byteDamage), ([where, damage]) => {
  const bytes = {
    plain: () => damage(IDX),
    'inside gzip': () => gzipSync(damage(IDX)),
    gzip: () => damage(gzipSync(IDX)),
  }[where]();
  return read(openText('images-idx3-ubyte', bytes, imageTarget()));
});

const NPZ = ['plain', 'compressed', 'fortran', 'big-endian'].map((name) =>
  fixture('data', `${name}.npz`),
);
const arrayTarget = (path) => {
  const [first] = Object.keys(unzipSync(readFileSync(path)));
  return imageTarget({
    inputs: [port(first.replace('.npy', ''), undefined, 'float32')],
    folders: [],
  });
};

fuzz('npz: the zip', oneOf(NPZ, byteDamage), ([path, damage]) =>
  read(openText('d.npz', damage(readFileSync(path)), arrayTarget(path))),
);

fuzz('npz: its arrays', oneOf(NPZ, fc.oneof(byteDamage, textDamage)), ([path, damage]) => {
  const members = Object.entries(unzipSync(readFileSync(path))).map(([name, bytes]) => [
    name,
    damage(bytes),
  ]);
  return read(openText('d.npz', zipSync(Object.fromEntries(members)), arrayTarget(path)));
});
