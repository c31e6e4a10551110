// Runs a row or times a step, and keeps what came of it.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hardware, setFlags, timeCli } from '../measure.mjs';
import { cached, python } from './tasks.mjs';

const pathOf = (key) =>
  cached('rows', `${createHash('sha1').update(JSON.stringify(key)).digest('hex')}.json`);

export const keyOf = ({ task, widths }, { method, settings, hasData, flags }) => [
  task,
  widths,
  method,
  settings,
  hasData,
  flags,
];
export const recalled = (key) =>
  existsSync(pathOf(key)) ? JSON.parse(readFileSync(pathOf(key), 'utf8')) : undefined;

export function keep(key, result) {
  mkdirSync(cached('rows'), { recursive: true });
  writeFileSync(pathOf(key), JSON.stringify({ ...result, hardware: hardware() }));
}

/** With an empty cache, so that nothing is resumed. */
function quantize(
  { model, data, test },
  { method, settings, hasData = true, flags = [] },
  inspect = () => undefined,
) {
  mkdirSync(cached(), { recursive: true });
  const folder = mkdtempSync(cached('scratch-'));
  process.env.WEIGHTSMITH_CACHE = join(folder, 'cache');
  try {
    const out = join(folder, 'out.onnx');
    const run = timeCli(
      ...['quantize', model, '--method', method, ...flags, '--out', out, '--json'],
      ...setFlags({ format: 'qdq', latency: false, test_samples: 10_000, ...settings }),
      ...(hasData ? ['--data', data] : []),
      ...(test ? ['--test-data', test] : []),
    );
    inspect(out);
    return run;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export function measureRow(task, { widths }, row) {
  const { seconds, megabytes, stdout, stderr } = quantize(
    task,
    { ...row, settings: { ...widths, ...row.settings } },
    (file) => python('learnedQuantization/check.py', file),
  );
  const { accuracy, bytes, learning = {}, warnings } = JSON.parse(stdout);
  const { metric, expert, result, interval, samples } = accuracy.tasks[0];
  const { exportGap, meanCost, strength } = learning;
  const [, forecast] = /takes (roughly .*?) on two/.exec(stderr) ?? [];
  return {
    metric,
    expert,
    result,
    interval,
    samples,
    bytes,
    exportGap,
    meanCost,
    strength,
    warnings,
    seconds,
    forecast,
    megabytes,
    reference: task.reference,
  };
}

/** Ours is the difference of two runs, which leaves out starting, calibrating and writing. */
export function measureStep(task, { method, size, steps }) {
  const own = method === 'psgd' ? { strength: 0 } : { calibration_batches: 1 };
  const [short, long] = steps.map(
    (count) =>
      quantize(task, {
        method,
        settings: {
          ...own,
          steps: count,
          batch_size: size,
          samples: 640,
          test_samples: 0,
          learning_rate: 1e-5,
        },
      }).seconds,
  );
  const count = steps[1] - steps[0];
  const theirs = python(
    'learnedQuantization/steps.py',
    task.model,
    task.data,
    String(size),
    String(count),
    ...(method === 'fqn' ? ['--fake'] : []),
  );
  return { ours: (1000 * (long - short)) / count, theirs: theirs.ms, version: theirs.version };
}
