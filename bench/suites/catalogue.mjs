// The suites that the Python scripts beside this file build, and the methods compared on them.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';

export const METHODS = {
  linear: 'Average',
  task_arithmetic: 'Task arithmetic',
  ties: 'TIES',
  fisher: 'Fisher average',
  median: 'Plain median',
  fisher_median: 'Fisher median',
};

const VISION = {
  command: 'python bench/suites/vision.py --fashion FASHION_MNIST',
  settings: { samples: 256, tune_samples: 400 },
};

export const SUITES = {
  text: {
    title: 'Text: MiniLM',
    about:
      '`sentence-transformers/all-MiniLM-L6-v2`, fine-tuned for one epoch on 2,500 examples of each task. Each expert has its own head, under which the base and the merged body are scored.',
    command: 'python bench/suites/text.py --data DATA',
    settings: { samples: 128, tune_samples: 200 },
  },
  resnet: { title: 'Vision: ResNet', about: 'Two basic blocks, with BatchNorm.', ...VISION },
  mobilenet: {
    title: 'Vision: MobileNetV2',
    about:
      'A quarter of the usual width, with depthwise convolutions and BatchNorm. As in the ResNet, running statistics are averaged over the experts and not measured again.',
    ...VISION,
  },
  vit: { title: 'Vision: ViT', about: 'Three layers of width 64, on 7 × 7 patches.', ...VISION },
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
