import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { openDataset } from '../../src/data/open';
import { refusal } from '../support/engine';
import { expectValues, share } from '../support/numbers';
import { readSafetensors } from '../support/safetensors';
import { fixture, scratch, writeFile } from '../support/scratch';
import { batchesOf, contentsOf, imageTarget, labelsOf, port, textTarget } from './targets';

const expected = readSafetensors(fixture('data', 'pixels.safetensors')).tensors;
const [png, jpeg] = ['small.png', 'colour.jpg'].map((name) =>
  readFileSync(fixture('data', 'images', name)),
);
const pets = imageTarget({ config: { id2label: { 0: 'Dog', 1: 'Cat', 2: 'Bird' } } });

function folderOf(files) {
  const folder = scratch();
  for (const [name, contents] of Object.entries(files)) writeFile(join(folder, name), contents);
  return folder;
}

async function pixelsFor(changes) {
  const [{ feeds }] = await batchesOf(
    await openDataset(fixture('data', 'images'), imageTarget(changes), {}),
  );
  return Object.values(feeds)[0];
}

/** Pillow rounds between its two passes and does not always take them in one order. */
function expectLevels(actual, wanted, level) {
  expectValues(actual, wanted, 1.001 * level);
  expect(share(wanted.length, (at) => Math.abs(actual[at] - wanted[at]) > 1e-5)).toBeLessThan(0.03);
}

function expectPixels({ shape, data }, name) {
  expect(shape).toEqual(expected[name].shape);
  expectLevels(data, expected[name].values, 1 / 255 / 0.25);
}

describe('pixels of every kind of JPEG and PNG', () => {
  it.each(['vit', 'lanczos', 'nearest', 'convnext', 'clip', 'mobilenet'])(
    "are transformers' for %s",
    async (name) => {
      expectPixels(await pixelsFor({ folders: [fixture('data', 'preprocessors', name)] }), name);
    },
  );

  it("follow timm's config", async () => {
    const pretrained_cfg = {
      input_size: [3, 8, 8],
      crop_pct: 0.7,
      interpolation: 'bicubic',
      mean: [0.5, 0.5, 0.5],
      std: [0.25, 0.25, 0.25],
    };
    expectPixels(await pixelsFor({ folders: [], config: { pretrained_cfg } }), 'timm');
  });

  it.each([[[1, 6, 6]], [[6, 6, 1]], [[6, 6]], [[36]]])(
    'take their size from a bare input of %j',
    async (shape) => {
      const pixels = await pixelsFor({
        folders: [],
        inputs: [port('x', ['n', ...shape], 'float32')],
      });
      expect(pixels.shape.slice(1)).toEqual(shape);
      expectLevels(pixels.data, expected.grey.values, 1 / 255);
    },
  );

  it('have their channels last where the input does', async () => {
    const { data } = await pixelsFor({ inputs: [port('x', ['n', 8, 10, 3], 'float32')] });
    expectValues(
      data.slice(0, 240).filter((_, at) => at % 3 === 1),
      expected.vit.values.slice(80, 160),
      1e-5,
    );
  });

  it.each([
    ['cut.jpg', jpeg.subarray(0, -300), /cut.jpg: This JPEG image cannot be decoded/],
    ['cut.png', png.subarray(0, 60), /cut.png: This PNG image cannot be decoded/],
    [
      'print.jpg',
      readFileSync(fixture('data', 'cmyk.jpg')),
      /print.jpg: This JPEG image cannot be decoded/,
    ],
    ['page.jpg', '<html>', /page.jpg: This is not a JPEG or PNG/],
  ])('are refused for %s, and later images still decode', async (name, contents, message) => {
    expect(
      await refusal(async () =>
        batchesOf(await openDataset(folderOf({ [name]: contents }), pets, {})),
      ),
    ).toMatch(message);
    expectPixels(await pixelsFor({}), 'vit');
  });
});

describe('a folder of images', () => {
  const open = (names, target = pets) =>
    openDataset(folderOf(Object.fromEntries(names.map((name) => [name, png]))), target, {});

  it('has classes by name, and says what it leaves out', async () => {
    const dataset = await open([
      'cat/a.png',
      'cat/more/b.JPG',
      'dog/a.png',
      'dog/b.webp',
      'dog/._a.png',
    ]);
    expect(await labelsOf(dataset)).toEqual([1, 1, 0]);
    expect(dataset.describe(1)).toBe('cat/more/b.JPG');
    expect(dataset.notes).toEqual([expect.stringMatching(/Left out 1 file.*b.webp/)]);
  });

  it('has them by index, or else in sorted order with a note', async () => {
    expect(await labelsOf(open(['10/a.png', '2/a.png'], imageTarget()))).toEqual([10, 2]);
    const dataset = await open(['n02/a.png', 'n01/a.png']);
    expect(await labelsOf(dataset)).toEqual([0, 1]);
    expect(dataset.notes[0]).toMatch(/sorted order.*only if they are its first 2/);
  });

  it('is unlabelled when flat', async () => {
    expect(await open(['a.png', 'b.png'])).toMatchObject({ size: 2, labelled: false });
  });

  it('is refused where its labels would be wrong, or the model reads text', async () => {
    expect(await refusal(open(['cat/a.png', 'dgo/a.png']))).toMatch(/"dgo" is not a class/);
    expect(await refusal(open(['train/cat/a.png', 'val/cat/a.png']))).toMatch(/splits/);
    expect(await refusal(open(['a.png'], textTarget()))).toMatch(/These are images/);
  });

  it('is found from a COCO file', async () => {
    const coco = JSON.stringify({
      images: [{ file_name: 'b.png' }, { file_name: 'a.png' }],
      annotations: [],
    });
    const name = 'annotations/instances_val2017.json';
    const openCoco = (files) =>
      openDataset(join(folderOf({ [name]: coco, ...files }), name), pets, {});
    const dataset = await openCoco({ 'val2017/a.png': png, 'val2017/b.png': png });
    expect([dataset.size, dataset.labelled, dataset.describe(0)]).toEqual([2, false, 'b.png']);
    expect(await refusal(openCoco({ 'val2017/b.png': png }))).toMatch(
      /1 of its 2 images cannot be found: a.png/,
    );
  });
});

describe('IDX', () => {
  const idx = (shape, values) =>
    Buffer.from([0, 0, 8, shape.length, ...shape.flatMap((size) => [0, 0, 0, size]), ...values]);
  const images = idx([2, 1, 2], [0, 51, 102, 255]);
  const target = {
    ...pets,
    folders: [],
    inputs: [port('x', ['n', 1, 'height', 'width'], 'uint8')],
  };
  const folderWith = (pictures, labels) =>
    folderOf({
      't10k-images-idx3-ubyte.gz': gzipSync(pictures),
      't10k-labels-idx1-ubyte': labels,
      'train-images-idx3-ubyte': images,
    });

  it('is read from its images file or from its folder, where the test split counts', async () => {
    const folder = folderWith(images, idx([2], [2, 0]));
    for (const path of [folder, join(folder, 't10k-images-idx3-ubyte.gz')])
      expect(await contentsOf(await openDataset(path, target, {}))).toEqual({
        x: [
          [0, 51],
          [102, 255],
        ],
        labels: [[2], [0]],
      });
  });

  it.each([
    [images.subarray(0, -1), idx([2], [0, 0]), /header says 2 × 1 × 2, and it has 3 bytes/],
    [images, idx([1], [0]), /1 label for 2 images/],
    [images, idx([2], [0, 3]), /Image 2 has the label "3"/],
  ])('is refused where it does not add up (%#)', async (pictures, labels, message) => {
    expect(await refusal(openDataset(folderWith(pictures, labels), target, {}))).toMatch(message);
  });
});
