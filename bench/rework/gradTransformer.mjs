// The Gradient Transformer beside its controls, on tasks that it has seen and on one that it has not.
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { peerPython, setFlags, timeCli, timeProcess } from '../measure.mjs';
import { meanAndDeviation, meanOf } from '../page.mjs';

const FOLDER = join(root, '.cache', 'rework', 'gradTransformer');
const [SEEN, UNSEEN] = [[0, 1, 2, 3], 4];
const TRAINING = {
  public_data: join(FOLDER, 'public'),
  modules: 'hidden',
  rank: 8,
  learning_rate: 0.01,
};

const ROWS = {
  untouched: 'Large model, untouched',
  small: 'Small model, fine-tuned',
  taught: "Large model, fine-tuned on the small one's labels",
  mean: 'Mean update',
  ridge: 'Ridge translator',
  transformer: '**Gradient Transformer**',
  swapped: "Gradient Transformer, given another task's update",
  direct: 'Large model, fine-tuned',
};

function prepare(fashion) {
  if (existsSync(join(FOLDER, 'large.onnx'))) return;
  const python = peerPython('torch', ['safetensors', 'onnx']);
  timeProcess(python, [join(import.meta.dirname, 'gradTransformer.py'), fashion, FOLDER]);
}

function adapt(task, out, settings, { seed, threads }) {
  const data = (part) => join(FOLDER, part, `task-${task}.safetensors`);
  const { stdout, seconds } = timeCli(
    ...['adapt', join(FOLDER, 'large.onnx'), '--method', 'grad_transformer'],
    ...['--data', data('private'), '--test-data', data('test')],
    ...setFlags({ small: join(FOLDER, 'small.onnx'), test_samples: 2000, ...settings }),
    ...['--seed', String(seed), '--threads', String(threads), '--out', out, '--json'],
  );
  return { scores: JSON.parse(stdout).learning.scores, seconds };
}

/** The first task's run trains the translator, and the others apply its file. */
function measure({ fashion, ...how }) {
  prepare(fashion);
  const scratch = mkdtempSync(join(tmpdir(), 'weightsmith-bench-'));
  const out = (task) => join(scratch, String(task));
  try {
    const runs = [...SEEN, UNSEEN].map((task) =>
      adapt(task, out(task), task === 0 ? TRAINING : { translator: out(0) }, how),
    );
    return {
      seen: SEEN.map((task) => runs[task].scores),
      unseen: runs[UNSEEN].scores,
      seconds: runs[0].seconds,
    };
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

/** In percent. */
const summary = (shares) =>
  shares.includes(undefined)
    ? 'no gap'
    : meanAndDeviation(
        shares.map((share) => 100 * share),
        1,
      );

function render(resultsBySeed) {
  const onSeen = ({ seen }, name) => meanOf(seen.map((scores) => scores[name]));
  const gapRecovered = (result, name) => {
    const [own, small, large] = [name, 'small', 'direct'].map((each) => onSeen(result, each));
    return large > small ? (own - small) / (large - small) : undefined;
  };
  const rows = Object.entries(ROWS).map(([name, label]) => {
    const cells = [onSeen, gapRecovered, ({ unseen }) => unseen[name]].map((of) =>
      summary(resultsBySeed.map((result) => of(result, name))),
    );
    return `| ${[label, ...cells].join(' | ')} |`;
  });
  return [
    "Two MLPs (784-4-16-16-10 and 784-64-64-64-10) are trained on Fashion-MNIST, and each task gives the ten classes other labels, which LoRA of rank 8 on the two hidden layers has to learn from 256 images. The translator is trained on 40 subsets of four such tasks, then given the small model's fine-tune on new images of each of them and of a fifth, and scored on 2,000 test images for each task.",
    '',
    '| Model | Accuracy on the four tasks, % | Gap recovered, % | Accuracy on the fifth task, % |',
    '| --- | --: | --: | --: |',
    ...rows,
  ].join('\n');
}

export const EXPERIMENT = { id: 'gradTransformer', title: 'Gradient Transformer', measure, render };
