// Runs one seed of a row, and keeps what came of it.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { TASKS as QUANTIZED } from '../learnedQuantization/tasks.mjs';
import { hardware, setFlags, timeCli } from '../measure.mjs';
import { suiteFolder } from '../suites/catalogue.mjs';

export const SEEDS = [0, 1, 2];

const cached = (...names) => join(root, '.cache', 'rework', ...names);
const images = (folder, part) => join(folder, `${part}-images-idx3-ubyte.gz`);
const [mnist, expert] = [suiteFolder('mnist'), (name) => join(suiteFolder('resnet'), name)];

export const TASKS = {
  resnet: QUANTIZED.resnet,
  resnet18: QUANTIZED.resnet18,
  distilbert: QUANTIZED.distilbert,
  forgetful: {
    title: "The ResNet suite's expert on turned digits, MNIST",
    locate: () => ({
      model: expert('mnist-turned'),
      data: images(mnist, 'train'),
      test: images(mnist, 't10k'),
    }),
  },
  ignorant: {
    title: "The ResNet suite's base, 400 turned digits",
    locate: () => ({
      model: expert('base'),
      data: images(expert('mnist-turned'), 'tune'),
      test: images(expert('mnist-turned'), 'test'),
    }),
  },
};

const pathOf = (key) =>
  cached('rows', `${createHash('sha1').update(JSON.stringify(key)).digest('hex')}.json`);

export const keyOf = (table, { method, settings }, seed) => [
  table.task,
  table.settings,
  method,
  settings,
  seed,
];

export const recalled = (key) =>
  existsSync(pathOf(key)) ? JSON.parse(readFileSync(pathOf(key), 'utf8')) : undefined;

export function keep(key, result) {
  mkdirSync(cached('rows'), { recursive: true });
  writeFileSync(pathOf(key), JSON.stringify(result));
}

/** With an empty cache, so that nothing is resumed. One that is not timed takes one thread. */
export function measureRow({ model, data, test }, table, row, seed, isTimed, more = {}) {
  mkdirSync(cached(), { recursive: true });
  const folder = mkdtempSync(cached('scratch-'));
  process.env.WEIGHTSMITH_CACHE = join(folder, 'cache');
  const { kind, method, hasData = true } = row;
  const out = join(folder, 'out');
  try {
    const { seconds, megabytes, stdout, stderr } = timeCli(
      ...[kind, model, '--method', method, '--out', out, '--json', '--seed', String(seed)],
      ...setFlags({
        test_samples: 10_000,
        latency: false,
        ...table.settings,
        ...row.settings,
        ...more,
      }),
      ...(hasData ? ['--data', data] : []),
      ...(test || !hasData ? ['--test-data', test ?? data] : []),
      ...(isTimed ? [] : ['--threads', '1']),
    );
    const { accuracy, before, after, latency, warnings, learning } = JSON.parse(stdout);
    const { expert: original, result } = accuracy.tasks[0];
    const [, forecast] = /takes roughly (.*?) on two/.exec(stderr) ?? [];
    const timing = isTimed && {
      seconds,
      megabytes,
      forecast,
      hardware: hardware(),
    };
    return {
      original,
      result,
      before,
      after,
      latency,
      warnings,
      variant: learning?.variant,
      ...timing,
    };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** On one thread, since on two the ratio of so short runs varies severalfold. */
export function measureSpeed(files, table, row) {
  const settings = { latency: true, latency_batch: table.task === 'resnet' ? 64 : 1 };
  const { latency } = measureRow(files, table, row, 0, false, { ...settings, test_samples: 64 });
  return latency.sourceMs / latency.outputMs;
}
