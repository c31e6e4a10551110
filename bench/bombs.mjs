// Small files that ask for more than a limit allows. The tests check that each is refused, and
// bench/limits.mjs how soon.
import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { constants, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { zipSync } from 'fflate';
import { root } from '../scripts/project.mjs';

const VISION = join(root, 'media', 'sample', 'base');
const TEXT = join(root, 'test', 'fixtures', 'parity', 'gpt2', 'base');

function framed(header) {
  const length = Buffer.alloc(8);
  length.writeUInt32LE(Buffer.byteLength(header));
  return Buffer.concat([length, Buffer.from(header)]);
}

const listed = (count, item) => Array.from({ length: count }, (_, at) => item(at)).join();
const tensorOf = (name, shape) =>
  framed(JSON.stringify({ [name]: { dtype: 'U8', shape, data_offsets: [0, 0] } }));

function varint(value) {
  return value < 128 ? [value] : [128 | (value % 128), ...varint(Math.floor(value / 128))];
}

function field(number, contents) {
  return Buffer.concat([
    Buffer.from([...varint(number * 8 + 2), ...varint(contents.length)]),
    contents,
  ]);
}

const onnx = (graph) => Buffer.concat([Buffer.from([8, 8]), field(7, graph)]);
const subgraphs = (depth) =>
  depth === 0 ? Buffer.alloc(0) : field(1, field(5, field(6, subgraphs(depth - 1))));

/** Raw deflate of so many megabytes of zeros, without compressing them all. */
function zeros(megabytes) {
  const block = deflateRawSync(Buffer.alloc(1e6), { finishFlush: constants.Z_FULL_FLUSH });
  return Buffer.concat([...Array(megabytes).fill(block), deflateRawSync(Buffer.alloc(0))]);
}

/** One member of 5 GB of zeros, which declares this size. */
function npz(declared) {
  const zip = Buffer.from(zipSync({ 'x.npy': [zeros(5000), { level: 0 }] }));
  const directory = zip.lastIndexOf('PK\x01\x02');
  for (const method of [8, directory + 10]) zip.writeUInt16LE(8, method);
  for (const size of [22, directory + 24]) zip.writeUInt32LE(declared, size);
  return zip;
}

function png(side, data) {
  const chunk = (type, contents) => {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(contents.length);
    return Buffer.concat([length, Buffer.from(type), contents, Buffer.alloc(4)]);
  };
  const header = Buffer.from([0, 0, 0, 0, 0, 0, 0, 0, 8, 6, 0, 0, 0]);
  for (const at of [0, 4]) header.writeUInt32BE(side, at);
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', header),
    chunk('IDAT', data),
    chunk('IEND', Buffer.alloc(0)),
  ]);
}

const jpeg = (sides, rest = '') => Buffer.from(`ffd8ffc2000b08${sides}01011100${rest}ffd9`, 'hex');

const laughs = Array.from(
  { length: 30 },
  (_, at) => `a${at + 1}: &a${at + 1} [${Array(9).fill(`*a${at}`)}]`,
);

const model = (name) => ({ name, command: (path) => ['inspect', path] });
const recipe = { name: 'r.yaml', command: (path) => ['run', path, '--out', `${path}.out`] };
const data = (name, of = VISION) => ({ name, command: (path) => ['evaluate', of, '--data', path] });
const image = (name) => ({
  name,
  command: (path) => ['evaluate', VISION, '--data', dirname(path), '--against', VISION],
});
const [safetensors, index, graph] = ['m.safetensors', 'm.safetensors.index.json', 'm.onnx'].map(
  model,
);

/** What it is, where it goes, its contents or its size in zeros, and what the refusal says. */
export const BOMBS = [
  ['A header of 8 EB', safetensors, () => Buffer.from('ffffffffffffff7f7b7d', 'hex'), /100 MB/],
  [
    '1.1 million tensors',
    safetensors,
    () => framed(`{${listed(1.1e6, (at) => `"${at}":0`)}}`),
    /1,000,000 tensors/,
  ],
  [
    'A header nested 5 million deep',
    safetensors,
    () => framed(`{"a":${'['.repeat(5e6)}`),
    /100 levels/,
  ],
  [
    'A header of 4 million objects',
    safetensors,
    () => framed(`{"a":[${'{},'.repeat(4e6)}0]}`),
    /lists and objects/,
  ],
  [
    'A header of 13 million numbers',
    safetensors,
    () => framed(`{"a":[${'0,'.repeat(13e6)}0]}`),
    /JSON values/,
  ],
  [
    'A name of a million modules',
    safetensors,
    () => tensorOf('a.'.repeat(1e6), [0]),
    /4,096 characters/,
  ],
  ['A tensor of a million axes', safetensors, () => tensorOf('a', Array(1e6).fill(0)), /64 axes/],
  ['An index of 3 GB', index, 3e9, /100 MB/],
  [
    'An index of 20,000 shards',
    index,
    () => `{"weight_map":{${listed(2e4, (at) => `"${at}":"${at}"`)}}}`,
    /10,000 shards/,
  ],
  ['An unfinished string of quotes', index, () => `{"NaN":"${'\\"'.repeat(1e6)}`, /not valid JSON/],
  [
    '5 million empty ONNX nodes',
    graph,
    () => onnx(Buffer.alloc(1e7, '0a00', 'hex')),
    /1,000,000 nodes/,
  ],
  ['ONNX graphs nested 1,000 deep', graph, () => onnx(subgraphs(1000)), /100 levels/],
  [
    'An ONNX attribute of 11 million numbers',
    graph,
    () => onnx(field(1, field(5, field(8, Buffer.alloc(11e6))))),
    /names and numbers/,
  ],
  ['A recipe of 1 GB', recipe, 1e9, /4 MB/],
  [
    'YAML aliases that stand for 9^30 values',
    recipe,
    () => ['merge_method: ties', 'a0: &a0 x', ...laughs].join('\n'),
    /alias/i,
  ],
  ['A recipe of a million items', recipe, () => `a: [${'1,'.repeat(1e6)}]`, /lines and items/],
  [
    '2,000 YAML aliases',
    recipe,
    () => `a: &a x\nb: [${Array(2000).fill('*a')}]`,
    /1,000 YAML aliases/,
  ],
  [
    'An alias inside its anchor',
    recipe,
    () => 'merge_method: ties\nparameters: { weight: &a [*a] }',
    /inside its own anchor/,
  ],
  ['YAML nested a million deep', recipe, () => '['.repeat(1e6), /100 levels/],
  ['YAML lists nested a million deep', recipe, () => '- '.repeat(1e6), /100 levels/],
  ['An npz that declares 4 GB', data('d.npz'), () => npz(4e9), /when unpacked/],
  ['An npz that hides 5 GB', data('d.npz'), () => npz(1000), /too many bytes/],
  [
    'A gzip of 1 GB',
    data('images-idx3-ubyte.gz'),
    () => Buffer.concat([gzipSync('').subarray(0, 10), zeros(1000)]),
    /when unpacked/,
  ],
  [
    'A PNG of 2.5 billion pixels',
    image('a.png'),
    () => png(50_000, deflateSync('')),
    /100,000,000 pixels/,
  ],
  [
    'A small PNG that hides 5 GB',
    image('a.png'),
    () => png(8, Buffer.concat([Buffer.from([0x78, 0x9c]), zeros(5000)])),
    /cannot be decoded/,
  ],
  ['A JPEG of 4 billion pixels', image('a.jpg'), () => jpeg('ffdcffdc'), /100,000,000 pixels/],
  [
    'A JPEG of 100,000 scans',
    image('a.jpg'),
    () => jpeg('20002000', 'ffda0008010100000000'.repeat(1e5)),
    /1,000 JPEG scans/,
  ],
  ['A table of 1 GB', data('t.csv', TEXT), 1e9, /256 MB/],
  ['A text of 20 million lines', data('t.txt', TEXT), () => 'a\n'.repeat(2e7), /4,000,000 lines/],
  [
    'A table of 25 million cells',
    data('t.csv', TEXT),
    () => `text,label\n${','.repeat(25e6)}`,
    /20,000,000 cells/,
  ],
  [
    'A row of 20,000 columns',
    data('t.jsonl', TEXT),
    () => `{${listed(2e4, (at) => `"c${at}":0`)}}`,
    /10,000 columns/,
  ],
].map(([title, { name, command }, contents, refusal]) => ({
  title,
  refusal,
  /** Writes it into an empty folder, and returns the CLI's arguments. */
  plant(folder) {
    const path = join(folder, name);
    mkdirSync(folder, { recursive: true });
    writeFileSync(path, typeof contents === 'number' ? '{' : contents());
    if (typeof contents === 'number') truncateSync(path, contents);
    return command(path);
  },
}));
