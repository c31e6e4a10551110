// node bench/inference.mjs --data DATA [NAME...] [--threads N] [--runs N], after `npm run build`.
// Evaluation and Fisher values against PyTorch on the CPU. DATA holds text/sst2-dev.jsonl,
// text/wikitext2-test.txt and imagenet-sample/; the models come from the Hugging Face cache.
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from '../scripts/project.mjs';
import { peerPython, repeated, setFlags, timeCli, timeProcess } from './measure.mjs';
import { CACHE } from './models.mjs';
import { time, times } from './speed.mjs';
import { SUITES, readSuite } from './suites/catalogue.mjs';

const FISHER_SAMPLES = 128;

/** Named as the jobs in inference.py, which take the settings in this order. */
const EVALUATIONS = {
  sentences: {
    title: 'DistilBERT on SST-2',
    model: 'distilbert/distilbert-base-uncased-finetuned-sst-2-english',
    data: 'text/sst2-dev.jsonl',
    settings: { samples: 872 },
  },
  perplexity: {
    title: 'distilgpt2 on WikiText-2, windows of 512',
    model: 'distilbert/distilgpt2',
    data: 'text/wikitext2-test.txt',
    settings: { samples: 12, max_length: 512 },
  },
  images: {
    title: 'ResNet-50 on ImageNet',
    model: 'microsoft/resnet-50',
    data: 'imagenet-sample',
    settings: { samples: 100 },
  },
};
const NAMES = [...Object.keys(EVALUATIONS), 'fisher'];

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string' },
    threads: { type: 'string', default: String(availableParallelism()) },
    runs: { type: 'string', default: '2' },
  },
});

const withReport = ({ seconds, stdout }) => ({ seconds, report: JSON.parse(stdout) });

function weightsmith(args, settings) {
  return withReport(
    timeCli(...args, ...setFlags(settings), '--threads', options.threads, '--json'),
  );
}

function pytorch(...args) {
  const script = join(root, 'bench', 'inference.py');
  return withReport(timeProcess(python, [script, options.threads, ...args.map(String)]));
}

/** The two take turns, and each keeps its best run: the first also fills the page cache. */
async function race(ours, theirs) {
  const runs = await repeated(Number(options.runs), () => [ours(), theirs()]);
  return [0, 1].map(
    (side) => runs.map((pair) => pair[side]).toSorted((a, b) => a.seconds - b.seconds)[0],
  );
}

/** Our time is the whole process in both rows. */
function* timeRows(ours, theirs, limit) {
  for (const [work, seconds] of [
    ['Time, as whole processes', theirs.seconds],
    ["Time, without PyTorch's start-up and imports", theirs.report.seconds],
  ]) {
    const ratio = ours.seconds / seconds;
    const measured = `${time(ours.seconds)} (${times(ratio)})`;
    yield [work, measured, time(seconds), `at most ${limit}×`, ratio <= limit];
  }
}

async function* evaluation(name) {
  const { title, model, settings } = EVALUATIONS[name];
  const data = join(options.data, EVALUATIONS[name].data);
  const [ours, theirs] = await race(
    () => weightsmith(['evaluate', folders[model], '--data', data], settings),
    () => pytorch(name, folders[model], data, ...Object.values(settings)),
  );
  const { metric, value, samples } = ours.report;
  yield [
    `**${title}**: ${metric}, ${samples} samples`,
    value.toPrecision(5),
    theirs.report.value.toPrecision(5),
    'within 1%',
    samples === theirs.report.samples && Math.abs(value / theirs.report.value - 1) <= 0.01,
  ];
  yield* timeRows(ours, theirs, 1);
}

async function* fisher() {
  const [{ folder, tune }] = readSuite('text');
  const files = ['ours', 'pytorch'].map((side) => join(CACHE, `${side}.fisher.safetensors`));
  mkdirSync(CACHE, { recursive: true });
  const [ours, theirs] = await race(
    () =>
      weightsmith(['fisher', folder, '--data', tune, '--out', files[0], '--force'], {
        samples: FISHER_SAMPLES,
      }),
    () => pytorch('fisher', folder, tune, FISHER_SAMPLES, files[1]),
  );
  const { error } = pytorch('compare', ...files).report;
  for (const file of files) rmSync(file);
  yield [
    `**Fisher values of MiniLM**: relative error of the worst tensor, ${FISHER_SAMPLES} samples`,
    error.toExponential(1),
    'the reference',
    'within 1e-3',
    error <= 1e-3,
  ];
  yield* timeRows(ours, theirs, 1.5);
}

function problemWith(name) {
  if (!NAMES.includes(name))
    return `There is no benchmark "${name}". Choose from ${NAMES.join(', ')}.`;
  if (name === 'fisher')
    return readSuite('text') ? undefined : `Build the text suite first: ${SUITES.text.command}`;
  const { data } = EVALUATIONS[name];
  const found = options.data && existsSync(join(options.data, data));
  return found ? undefined : `Name a folder that holds ${data} with --data.`;
}

const chosen = positionals.length > 0 ? positionals : NAMES;
const problem = [options.threads, options.runs].every((count) => /^[1-9]\d*$/.test(count))
  ? chosen.map(problemWith).find(Boolean)
  : '--threads and --runs take a whole number above 0.';
if (problem) {
  console.error(problem);
  process.exit(2);
}

const python = peerPython('torch', ['safetensors', 'pillow', 'transformers']);
const models = chosen.flatMap((name) => EVALUATIONS[name]?.model ?? []);
const { folders, version } = pytorch('locate', ...models).report;
console.log(
  `${options.threads} threads of ${cpus()[0].model}, Node ${process.versions.node}, PyTorch ${version}, best of ${options.runs}\n`,
);
console.log('| Work | Weightsmith | PyTorch | Target | Met |\n| --- | --- | --- | --- | --- |');
for (const name of chosen) {
  for await (const row of name === 'fisher' ? fisher() : evaluation(name)) {
    const met = row.pop();
    console.log(`| ${row.join(' | ')} | ${met ? 'yes' : 'NO'} |`);
    if (!met) process.exitCode = 1;
  }
}
