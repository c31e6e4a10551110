import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { openDataset } from '../../src/data/open';
import { batchesOf } from '../../src/data/batches';
import { detectionsOf } from '../../src/evaluate/detection/decode';
import { Precision } from '../../src/evaluate/detection/precision';
import { floatTensor } from '../../src/graph/builder';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { squareDetector, squareScenes } from '../learnedQuantization/detectors';
import { context, refusal } from '../support/engine';
import { root, scratch, writeFile } from '../support/scratch';

const cases = JSON.parse(readFileSync(join(root, 'test/fixtures/detection/cases.json'), 'utf8'));

test.each(cases)(
  'mAP, AP50 and AP75 are those of pycocotools (%#)',
  ({ detections, objects, expected }) => {
    const precision = new Precision(detections, objects);
    const byOverlap = precision.byOverlap();
    expect([precision.mean(), byOverlap[0], byOverlap[5]]).toEqual(
      expected.map((x) => expect.closeTo(x, 12)),
    );
  },
);

test('an image that is drawn twice counts as two', () => {
  const [{ detections, objects }, counts] = [cases[0], [2, 0, 1, 1, 0, 3, 1, 0]];
  const distinct = detections.map((own, image) =>
    own.map((each, at) => ({ ...each, score: each.score + image * 1e-4 - at * 1e-6 })),
  );
  const drawn = (all) => all.flatMap((own, image) => Array(counts[image]).fill(own));
  expect(new Precision(distinct, objects).mean(counts)).toBeCloseTo(
    new Precision(drawn(distinct), drawn(objects)).mean(),
    12,
  );
});

const QUERIES = { style: 'queries', scores: 'logits', boxes: 'boxes' };
const outputs = {
  logits: floatTensor([0, Math.log(3), Math.log(4), NaN, 0, 0], [1, 2, 3]),
  boxes: floatTensor([0.5, 0.5, 0.25, 0.5, 0, 0, 1, 1], [1, 2, 4]),
};

test('a query is its best class, unless the config has a class for every logit', () => {
  expect(detectionsOf(QUERIES, outputs, 0)).toEqual([
    { box: [0.375, 0.25, 0.25, 0.5], label: 1, score: expect.closeTo(3 / 8, 6) },
  ]);
  const each = detectionsOf(QUERIES, outputs, 0, { id2label: { 0: 'a', 1: 'b', 2: 'c' } });
  expect(each.map(({ label, score }) => [label, score]).slice(0, 2)).toEqual([
    [2, expect.closeTo(0.8, 6)],
    [1, expect.closeTo(0.75, 6)],
  ]);
});

test("a heatmap's peaks are centres, moved by their offsets", () => {
  const maps = (values, channels) => floatTensor(values, [1, channels, 1, 4]);
  const found = {
    heat: maps([0.25, 0.75, 0.125, 0.5], 1),
    size: maps([0, 2, 0, 1, 0, 1, 0, 1], 2),
    offset: maps([0, 0.5, 0, 0, 0, 0.5, 0, 0.5], 2),
  };
  expect(
    detectionsOf({ style: 'heatmap', scores: 'heat', boxes: 'size', offsets: 'offset' }, found, 0),
  ).toEqual([
    { box: [0.125, 0, 0.5, 1], label: 0, score: 0.75 },
    { box: [0.625, 0, 0.25, 1], label: 0, score: 0.5 },
  ]);
});

const model = squareDetector();

test('a detector is scored on a COCO file, with its boxes beside the annotations', async () => {
  const moved = (coco) => ({
    ...coco,
    annotations: coco.annotations.map((each, at) =>
      at === 7 ? { ...each, bbox: [0, 0, 1, 1] } : each,
    ),
  });
  const {
    tasks: [task],
    notes,
  } = await evaluateModel({ model, data: squareScenes(4, moved) }, context);
  expect(task).toMatchObject({ metric: 'mAP', samples: 4, expert: null });
  expect(task.result).toBeGreaterThan(0.8);
  expect(task.result).toBeLessThan(11.1 / 12);
  const [scene] = task.detection.scenes;
  expect(scene).toMatchObject({ name: '2.png', width: 32, channels: 3, before: undefined });
  expect(scene.after.map(({ label }) => label)).toEqual(['square', 'square', 'square']);
  expect(notes).toContainEqual(expect.stringContaining('places in the order of their ids'));
});

test('without annotations it is measured against a reference', async () => {
  const data = squareScenes(4, ({ images }) => ({ images }));
  expect(await refusal(evaluateModel({ model, data }, context))).toMatch(/no labels/);
  const { tasks } = await evaluateModel({ model, data, against: squareDetector() }, context);
  expect(tasks[0]).toMatchObject({ metric: 'agreement', result: 1, interval: [0, 0] });
});

test.each([
  [{ image_id: 99 }, /Annotation 1 is of an image that/],
  [{ category_id: 1 }, /of a category that/],
  [{ bbox: [1, 2, 3] }, /no bbox of four numbers/],
])('an annotation with %o is refused', async (fault, message) => {
  const data = squareScenes(2, (coco) => ({
    ...coco,
    annotations: [{ ...coco.annotations[0], ...fault }],
  }));
  expect(await refusal(evaluateModel({ model, data }, context))).toMatch(message);
});

test("DETR's images are not cropped, get a mask, and have their classes by name", async () => {
  const settings = {
    image_processor_type: 'DetrImageProcessor',
    size: { shortest_edge: 48, longest_edge: 40 },
  };
  const folder = dirname(
    writeFile(join(scratch(), 'preprocessor_config.json'), JSON.stringify(settings)),
  );
  const inputs = [
    { name: 'pixel_values', type: 'float32', shape: ['n', 3, 'h', 'w'] },
    { name: 'pixel_mask', type: 'int64', shape: ['n', 'h', 'w'] },
  ];
  const config = { id2label: { 0: 'N/A', 1: 'round', 2: 'Square' } };
  const data = await openDataset(
    squareScenes(2),
    { path: 'detr', task: 'detection', inputs, folders: [folder], config, classCount: 4 },
    {},
  );
  const batches = await batchesOf({ data, indices: [0, 1] });
  expect(batches.map(({ feeds }) => [feeds.pixel_values.shape, feeds.pixel_mask.shape])).toEqual(
    Array(2).fill([
      [1, 3, 40, 40],
      [1, 40, 40],
    ]),
  );
  expect(batches[0].feeds.pixel_mask.data.every((x) => x === 1n)).toBe(true);
  expect([data.objects[0][0].label, data.classNames]).toEqual([2, ['N/A', 'round', 'Square']]);
});
