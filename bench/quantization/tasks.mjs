// The models and examples of the quantization benchmarks, and the Python scripts that handle them.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { peerPython, timeProcess } from '../measure.mjs';

const PACKAGES = ['pillow', 'transformers', 'onnx', 'onnx-ir', 'onnxruntime', 'compressed-tensors'];

/** Named as in prepare.py. `needs` is the option that says where the task's data lies. */
export const TASKS = {
  distilbert: { title: 'DistilBERT, SST-2', needs: 'data', calibration: 'calibration.jsonl' },
  distilgpt2: { title: 'distilgpt2, WikiText-2', needs: 'data', metric: 'perplexity' },
  resnet: { title: 'ResNet-50, ImageNet', needs: 'data' },
  vit: { title: 'ViT-B/16, ImageNet', needs: 'data' },
  depthwise: { title: "The sample's depthwise net, Fashion-MNIST", needs: 'fashion' },
  small_vit: { title: "The sample's ViT, Fashion-MNIST", needs: 'fashion' },
};

export const taskFile = (task, ...names) => join(root, '.cache', 'quantization', task, ...names);

let interpreter;

export function python(script, ...args) {
  interpreter ??= peerPython('torch', PACKAGES);
  return timeProcess(interpreter, [join(root, 'bench', 'quantization', script), ...args]);
}

/** The script's last line of output: libraries print before it. */
export function pythonJson(...args) {
  return JSON.parse(
    python(...args)
      .stdout.trim()
      .split('\n')
      .at(-1),
  );
}

export const isPrepared = (task) => existsSync(taskFile(task, 'task.json'));

/** Gives the model's path and the number of calibration examples. task.json is written last. */
export function prepare(task, { data = '', fashion = '' } = {}) {
  if (!isPrepared(task)) {
    rmSync(taskFile(task), { recursive: true, force: true });
    mkdirSync(taskFile(task), { recursive: true });
    const summary = pythonJson('prepare.py', task, taskFile(task), data, fashion);
    writeFileSync(taskFile(task, 'task.json'), JSON.stringify(summary));
  }
  return JSON.parse(readFileSync(taskFile(task, 'task.json'), 'utf8'));
}
