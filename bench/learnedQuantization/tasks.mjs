// The models of the benchmarks of quantization that learns, each with examples to learn from and others to test on.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { peerPython, refuse, timeProcess } from '../measure.mjs';
import { readSuite, suiteFolder, SUITES } from '../suites/catalogue.mjs';

export const cached = (...names) => join(root, '.cache', 'learnedQuantization', ...names);

/** The last line that a script prints, as JSON. */
export function python(script, ...args) {
  const interpreter = peerPython('torch', ['pillow', 'transformers', 'onnx', 'pycocotools']);
  const { stdout } = timeProcess(interpreter, [join(root, 'bench', script), ...args]);
  return JSON.parse(stdout.trim().split('\n').at(-1));
}

const published = (name) => python('inference.py', '1', 'locate', name).folders[name];

function expert(suite, name) {
  if (!readSuite(suite)) refuse(`Run this first: ${SUITES[suite].command}`);
  return join(suiteFolder(suite), name);
}

const onGarments = (title, suite) => ({
  title,
  needs: 'fashion',
  locate: (folder) => ({
    model: expert(suite, 'fashion'),
    data: join(folder, 'train-images-idx3-ubyte.gz'),
    test: join(folder, 't10k-images-idx3-ubyte.gz'),
  }),
});

function detector(name, source) {
  const summary = cached(name, 'built.json');
  if (!existsSync(summary)) {
    rmSync(cached(name), { recursive: true, force: true });
    mkdirSync(cached(name), { recursive: true });
    writeFileSync(
      summary,
      JSON.stringify(python('learnedQuantization/detectors.py', name, cached(name), source)),
    );
  }
  const [data, test] = ['calibration', 'test'].map((part) => cached(name, part, 'instances.json'));
  return {
    model: cached(name, 'model.onnx'),
    data,
    test,
    ...JSON.parse(readFileSync(summary, 'utf8')),
  };
}

/** `needs` is the option that says where its data lies. Without `test`, that is half of `data`. */
export const TASKS = {
  resnet: onGarments('The small ResNet', 'resnet'),
  mobilenet: onGarments('The small MobileNetV2', 'mobilenet'),
  minilm: {
    title: 'MiniLM, TREC',
    needs: 'data',
    locate: (folder) => ({
      model: expert('text', 'trec'),
      data: join(folder, 'text', 'trec-train.jsonl'),
      test: join(folder, 'text', 'trec-test.jsonl'),
    }),
  },
  distilbert: {
    title: 'DistilBERT, SST-2',
    needs: 'data',
    locate: (folder) => ({
      model: published('distilbert/distilbert-base-uncased-finetuned-sst-2-english'),
      data: join(folder, 'text', 'sst2-train.jsonl'),
      test: join(folder, 'text', 'sst2-dev.jsonl'),
    }),
  },
  resnet18: {
    title: 'ResNet-18, ImageNet',
    needs: 'data',
    locate: (folder) => ({
      model: published('timm/resnet18.a1_in1k'),
      data: join(folder, 'imagenet-sample'),
    }),
  },
  detector: {
    title: 'The small detector',
    needs: 'fashion',
    locate: (folder) => detector('small', folder),
  },
  detr: { title: 'DETR, COCO', needs: 'data', locate: (folder) => detector('detr', folder) },
};
