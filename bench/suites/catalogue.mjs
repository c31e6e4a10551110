// The suites that the Python scripts beside this file build, and the methods compared on them.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';

/** Methods that merge all of a suite's experts, each with the simpler one that it should beat. */
const OF_ALL = {
  linear: {},
  multislerp: { baseline: 'linear' },
  karcher: { baseline: 'linear' },
  model_stock: { baseline: 'linear' },
  ram: { baseline: 'linear' },
  ramplus_tl: { baseline: 'ram' },
  fisher: { baseline: 'linear' },
  task_arithmetic: { baseline: 'linear' },
  dare_linear: { baseline: 'task_arithmetic' },
  della_linear: { baseline: 'task_arithmetic' },
  breadcrumbs: { baseline: 'task_arithmetic' },
  ties: { baseline: 'task_arithmetic' },
  dare_ties: { baseline: 'ties' },
  della: { baseline: 'ties' },
  breadcrumbs_ties: { baseline: 'ties' },
  sce: { baseline: 'ties' },
  median: { baseline: 'ties' },
  fisher_median: { baseline: 'median' },
  ace: { baseline: 'task_arithmetic' },
  tsv: { baseline: 'task_arithmetic' },
  namex: { baseline: 'task_arithmetic' },
};

/** With `blend`, the method starts from the first expert and not from the base. It lists the candidates. */
const OF_A_PAIR = {
  linear: {},
  task_arithmetic: { baseline: 'linear' },
  nuslerp: { baseline: 'linear' },
  slerp: { baseline: 'linear', blend: [0.3, 0.4, 0.5, 0.6, 0.7].map((t) => ({ t })) },
  nearswap: {
    baseline: 'linear',
    blend: [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03].map((t) => ({ t })),
  },
  arcee_fusion: { baseline: 'linear', blend: [{}] },
  passthrough: { baseline: 'linear', blend: [{}], alone: true },
};

export const ROWS = [
  ...Object.entries(OF_ALL).map(([method, row]) => ({ id: method, method, pair: false, ...row })),
  ...Object.entries(OF_A_PAIR).map(([method, row]) => ({
    ...row,
    id: `pair-${method}`,
    method,
    pair: true,
    baseline: row.baseline && `pair-${row.baseline}`,
  })),
];

/** The merges that learn. A row with `suites` runs only on those. */
export const LEARNED = [
  { id: 'regmean', drawsNothing: true },
  { id: 'prodistill' },
  { id: 'prodistill-more', settings: { samples: 256 }, suites: ['resnet', 'mobilenet', 'vit'] },
  { id: 'fda' },
  { id: 'fda-weights', settings: { init: 'weights' }, suites: ['vit'] },
  { id: 'fda-base', settings: { start: 'base' }, suites: ['vit'] },
  { id: 'react', drawsNothing: true },
  { id: 'mass', isStatic: false },
  { id: 'tak' },
  { id: 'tak-plain', settings: { beta: 0 }, suites: ['vit'] },
  {
    id: 'tak-linearised',
    settings: { regime: 'linearised' },
    suites: ['vit'],
    isStatic: false,
  },
  { id: 'tak_retrofit' },
  { id: 'osrm', suites: ['text', 'vit'] },
  { id: 'osrm-plain', settings: { avoid: 'nothing' }, suites: ['vit'] },
].map((row) => ({ ...row, method: row.id.split('-')[0] }));

const VISION = {
  command: 'python bench/suites/vision.py --fashion FASHION_MNIST',
  settings: { samples: 256, tune_samples: 400 },
};

export const SUITES = {
  text: {
    title: 'MiniLM',
    ownHead: 'classifier',
    about:
      '`sentence-transformers/all-MiniLM-L6-v2`, fine-tuned for one epoch on 2,500 examples of each task. Each expert has its own head, under which the base and the merged body are scored.',
    command: 'python bench/suites/text.py --data DATA',
    settings: { samples: 128, tune_samples: 200 },
  },
  resnet: { title: 'ResNet', about: 'Two basic blocks, with BatchNorm.', ...VISION },
  mobilenet: {
    title: 'MobileNetV2',
    about: 'A quarter of the usual width, with depthwise convolutions and BatchNorm.',
    ...VISION,
  },
  vit: { title: 'ViT', about: 'Three layers of width 64, on 7 × 7 patches.', ...VISION },
};

export const suiteFolder = (suite) => join(root, '.cache', 'suites', suite);

/** A suite's experts with the paths of their data, or undefined if it is not built. */
export function readSuite(suite) {
  const summary = join(suiteFolder(suite), 'suite.json');
  if (!existsSync(summary)) return undefined;
  return JSON.parse(readFileSync(summary, 'utf8')).experts.map((expert) => {
    const folder = join(suiteFolder(suite), expert.name);
    return { ...expert, folder, tune: join(folder, expert.tune), test: join(folder, expert.test) };
  });
}

/** The two experts that gained most over the base, in the suite's order. */
export function pairOf(experts) {
  const gain = ({ base, expert }) => expert - base;
  const best = experts.toSorted((a, b) => gain(b) - gain(a)).slice(0, 2);
  return experts.filter((expert) => best.includes(expert));
}
