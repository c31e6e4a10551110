// Writes the model that a row of the catalogue describes, scores the file, and keeps the result.
import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { hardware, setFlags, timeCli } from '../measure.mjs';
import { TASKS, prepare, python, pythonJson, taskFile } from './tasks.mjs';

const digest = (parts) =>
  parts.reduce((hash, part) => hash.update(part), createHash('sha1')).digest('hex');

const rowPath = (task, { make }) =>
  taskFile(task, 'rows', `${digest([JSON.stringify(make)])}.json`);

export function cachedRow(task, row) {
  const path = rowPath(task, row);
  return existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined;
}

export function weightFiles(model) {
  if (statSync(model).isFile()) return [model];
  return readdirSync(model)
    .filter((name) => name.endsWith('.safetensors'))
    .map((name) => join(model, name));
}

export const bytesOf = (model) =>
  weightFiles(model).reduce((sum, file) => sum + statSync(file).size, 0);

export const outputName = (format) =>
  ['compressed_tensors', 'float'].includes(format) ? format : `${format}.onnx`;

function dataFlags(task) {
  const { calibration = 'calibration.npz' } = TASKS[task];
  const settings = { samples: prepare(task).samples, test_samples: 0 };
  return ['--data', taskFile(task, calibration), ...setFlags(settings)];
}

/** A budget may be given as another row, whose size it then is. */
function withBudget(task, settings, budget) {
  if (!budget) return settings;
  return { ...settings, size_mb: cachedRow(task, { make: budget }).bytes / 1e6 };
}

export function quantize(task, { method, settings, flags = [], calibrated, budget }, folder) {
  const values = { ...withBudget(task, settings, budget), latency: false };
  const model = join(folder, outputName(settings.format));
  const { stdout } = timeCli(
    ...['quantize', prepare(task).model, '--method', method, ...setFlags(values), ...flags],
    ...(calibrated ? dataFlags(task) : []),
    ...['--out', model, '--threads', '1', '--json'],
  );
  const { layers, notes, warnings } = JSON.parse(stdout);
  return { model, bits: layers.map((layer) => layer.settings?.bits ?? null), notes, warnings };
}

function write(task, make, folder) {
  if (make.method) return quantize(task, make, folder);
  const float = taskFile(task, 'float.onnx');
  if (!make.peer) return { model: float };
  const model = join(folder, 'peer.onnx');
  const calibration = make.peer === 'static' ? [taskFile(task, 'calibration.npz')] : [];
  python('peer.py', make.peer, float, model, JSON.stringify(make.options), ...calibration);
  return { model };
}

export async function withScratch(task, work) {
  const folder = mkdtempSync(taskFile(task, 'scratch-'));
  try {
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export async function measureRow(task, row) {
  const earlier = cachedRow(task, row);
  const result = await withScratch(task, (folder) => {
    const { model, ...report } = write(task, row.make, folder);
    const hash = digest(weightFiles(model).map((file) => readFileSync(file)));
    // Scoring takes most of the time, and the same file scores the same.
    if (earlier?.hash === hash) return earlier;
    const scored = pythonJson(
      'score.py',
      taskFile(task),
      model,
      ...(row.make.method ? ['--check'] : []),
    );
    return {
      make: row.make,
      ...report,
      ...scored,
      hash,
      bytes: bytesOf(model),
      hardware: hardware(),
    };
  });
  mkdirSync(taskFile(task, 'rows'), { recursive: true });
  writeFileSync(rowPath(task, row), JSON.stringify(result));
  return result;
}
