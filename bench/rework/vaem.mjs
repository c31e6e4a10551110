// A small VAE, continued by three objectives and compressed, with its log-likelihood held against PyTorch's.
import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/project.mjs';
import { peerPython, setFlags, timeCli, timeProcess } from '../measure.mjs';
import { meanAndDeviation } from '../page.mjs';

const [STEPS, TEST_IMAGES] = [800, 500];
const BITS = { vae_binarize: 0.5 };

/** The last weights are kept, so the held-out score decides nothing and need not be precise. */
const continued = (settings) => ({
  command: ['adapt', '--method', 'vaem'],
  learns: true,
  settings: { ...BITS, steps: STEPS, keep: 'last', vae_draws: 1, test_samples: 0, ...settings },
});
const rounded = (bits) => ({
  command: ['quantize', '--method', 'rtn'],
  settings: { bits, format: 'qdq', latency: false },
});

/** VAEM decodes 10 weighted draws, a plain one, and one for the encoder: 12, as the baselines do. */
const FORMS = {
  original: { title: 'As trained', isChecked: true },
  vae: { title: 'Continued as a VAE', ...continued({ objective: 'vae', draws: 12 }) },
  iwae: { title: 'Continued by IWAE', ...continued({ objective: 'iwae', draws: 12 }) },
  vaem: { title: 'Continued by VAEM', isChecked: true, ...continued({ draws: 10 }) },
  int8: { title: '8-bit weights', ...rounded(8) },
  int4: { title: '4-bit weights', isChecked: true, ...rounded(4) },
  pruned: {
    title: 'Half of the weights pruned, in all but the last layer',
    isChecked: true,
    command: ['prune', '--method', 'magnitude'],
    settings: { sparsity: 0.5 },
  },
};

function python(...args) {
  const script = join(root, 'bench', 'rework', 'vaem.py');
  const { stdout } = timeProcess(peerPython('torch', ['onnx']), [script, ...args.map(String)]);
  return JSON.parse(stdout.trim().split('\n').at(-1));
}

function measure({ fashion, seed, threads }) {
  const [train, test] = ['train', 't10k'].map((x) => join(fashion, `${x}-images-idx3-ubyte.gz`));
  const folder = join(root, '.cache', 'rework', 'vaem', `seed-${seed}`);
  const fileOf = (id) => join(folder, `${id}.onnx`);
  const cli = (...args) =>
    JSON.parse(timeCli(...args, '--threads', String(threads), '--json').stdout);
  if (!existsSync(fileOf('original'))) {
    mkdirSync(folder, { recursive: true });
    python('train', train, fileOf('unfinished'), seed);
    renameSync(fileOf('unfinished'), fileOf('original'));
  }

  const results = {};
  for (const [id, { command, learns, settings }] of Object.entries(FORMS)) {
    const data = learns ? ['--data', train, '--seed', String(seed)] : [];
    const output = ['--out', fileOf(id), '--force'];
    const made =
      command && cli(...command, fileOf('original'), ...data, ...setFlags(settings), ...output);
    const scoring = setFlags({ ...BITS, samples: TEST_IMAGES });
    const { value, sampling } = cli('evaluate', fileOf(id), '--data', test, ...scoring);
    results[id] = {
      logLikelihood: value,
      effectiveSamples: sampling.effectiveSamples,
      decoderEvaluations: made?.learning?.decoderEvaluations,
    };
  }
  const checked = Object.keys(FORMS).filter((id) => FORMS[id].isChecked);
  python('score', test, TEST_IMAGES, ...checked.map(fileOf)).forEach((peer, at) => {
    results[checked[at]].peer = peer;
  });
  return results;
}

function render(resultsBySeed) {
  const rows = Object.entries(FORMS).map(([id, { title, command, isChecked }]) => {
    const cell = (of, decimals = 2) =>
      meanAndDeviation(
        resultsBySeed.map((results) => of(results[id], results.original)),
        decimals,
      );
    return [
      title,
      cell((own) => own.logLikelihood),
      command ? cell((own, original) => own.logLikelihood - original.logLikelihood) : '–',
      cell((own) => own.effectiveSamples, 1),
      isChecked ? cell((own) => own.logLikelihood - own.peer.logLikelihood) : '–',
    ];
  });
  const header = ['Model', 'Log-likelihood', 'Change', 'Effective samples', "Ours minus PyTorch's"];
  const table = [header, header.map((_, column) => (column === 0 ? '---' : '---:')), ...rows];
  const count = (number) => number.toLocaleString('en');
  return [
    `A VAE with 64 hidden units and 8 latent ones is trained in PyTorch for 3,000 steps on Fashion-MNIST binarised at 0.5, and then either compressed or continued for ${count(STEPS)} steps, with ${count(resultsBySeed[0].vaem.decoderEvaluations)} decoder evaluations for each objective. Log-likelihoods are in nats per image (higher is better), from 200 draws for each of ${count(TEST_IMAGES)} test images, with the same noise for every model and other noise in PyTorch.`,
    table.map((row) => `| ${row.join(' | ')} |`).join('\n'),
  ].join('\n\n');
}

export const EXPERIMENT = {
  id: 'vaem',
  title: 'Continuing and compressing a VAE',
  measure,
  render,
};
