// The text of the quantization part of docs/results.md.
import { HEADINGS, markdownTable } from '../page.mjs';
import { COMPARISONS, FLOAT } from './catalogue.mjs';
import { METRICS } from './intervals.mjs';
import { cachedLoading } from './loading.mjs';
import { cachedRow } from './rows.mjs';
import { TASKS } from './tasks.mjs';

const metricOf = (task) => METRICS[TASKS[task].metric ?? 'accuracy'];

function signed(value) {
  const size = Math.abs(value).toFixed(2);
  return Number(size) === 0 ? size : `${value < 0 ? '−' : '+'}${size}`;
}

export const figure = (task, { scores }) => metricOf(task).value(scores).toFixed(2);
export const megabytes = ({ bytes }) => (bytes / 1e6).toFixed(bytes < 1e6 ? 3 : 1);

function changeCell(task, result, reference) {
  const { change, unit } = metricOf(task);
  const [centre, low, high] = change(result.scores, reference.scores).map(signed);
  return `${centre}${unit} (${low}, ${high})`;
}

function verdict(task, { target }, result) {
  const [change] = metricOf(task).change(result.scores, cachedRow(task, FLOAT).scores);
  return `${target}: ${-change <= target ? 'met' : '**missed**'}`;
}

function table(task, measured) {
  const rows = [FLOAT, ...measured];
  const float = cachedRow(task, FLOAT);
  const columns = {
    '#': (row) => rows.indexOf(row),
    Model: (row) => row.title,
    MB: (_, result) => megabytes(result),
    [metricOf(task).title]: (_, result) => figure(task, result),
    'Against float': (row, result) => (row === FLOAT ? '' : changeCell(task, result, float)),
    'Against its baseline': ({ baseline }, result) =>
      baseline
        ? `${rows.indexOf(baseline)}: ${changeCell(task, result, cachedRow(task, baseline))}`
        : '',
    KL: (row, { divergence }) => (row === FLOAT ? '' : (divergence?.toPrecision(2) ?? '')),
    'Most points to lose': (row, result) => (row.target ? verdict(task, row, result) : ''),
  };
  const filled = Object.entries(columns)
    .map(([title, cell]) => [title, rows.map((row) => cell(row, cachedRow(task, row)))])
    .filter(([, cells]) => cells.some((cell) => cell !== ''));
  const body = rows.map((_, index) => filled.map(([, cells]) => cells[index]));
  return `**${TASKS[task].title}**\n\n${markdownTable(
    filled.map(([title]) => title),
    body,
  )}\n`;
}

function section({ title, about, tables }) {
  const written = Object.entries(tables).map(([task, rows]) => table(task, rows));
  return `## ${title}\n\n${about}\n\n${written.join('\n')}`;
}

function loadingSection(cases) {
  const rows = cases.map(({ task, title, bytes, difference, damage }) => [
    TASKS[task].title.split(',')[0],
    title,
    megabytes({ bytes }),
    difference.toExponential(1),
    damage.toExponential(1),
  ]);
  return `## Loading in transformers

Each \`compressed_tensors\` folder loads with no missing or unexpected tensor. The figures are the largest difference in any logit: from the same plan written as \`float\`, and for scale, from the original model.

${markdownTable(['Model', 'Plan', 'MB', 'From `float`', 'From the original'], rows)}
`;
}

function resultsOf({ tables }) {
  return Object.entries(tables).flatMap(([task, rows]) =>
    [FLOAT, ...rows].map((row) => cachedRow(task, row)),
  );
}

/** Has every comparison whose rows are all there, from this run or an earlier one. */
export function quantizationPage() {
  const finished = Object.values(COMPARISONS).filter((one) => resultsOf(one).every(Boolean));
  const distinct = (key) => [...new Set(finished.flatMap(resultsOf).map((row) => row[key]))];
  const loading = cachedLoading();
  const names = [...Object.keys(COMPARISONS), 'loading'].map((name) => `\`${name}\``);
  return `${HEADINGS.quantization}

What each way to quantize costs, beside \`onnxruntime.quantization\`. Written by \`node bench/quantization.mjs\` on ${distinct('hardware').join('; ')}.

## How it is measured

Each row is a written file, scored by one Python script in ${distinct('runtime').join(' or ')}, with default options. Every ONNX file of ours first passes \`onnx.checker\` with \`full_check\`. Weightsmith starts from the checkpoint; the float row and onnxruntime's quantizers start from PyTorch's export of it. Both sides calibrate on the same examples, and no setting is chosen on the test examples.

MB is the weight file on disk. Accuracy is top-1 in percent, and its changes are in points. In brackets is a 95% interval, paired on the same examples; it covers the choice of test examples only. A change against a baseline starts with that row's number. KL is the mean divergence of the answers from the float model's, in nats, and separates rows that accuracy cannot. W8A8 means 8-bit weights and 8-bit activations.

| Model | Calibration | Test |
| --- | --- | --- |
| \`distilbert-base-uncased-finetuned-sst-2-english\` | 256 training sentences of SST-2 | The 872 of its development set |
| \`distilgpt2\` | 32 windows of 256 tokens of WikiText-2's validation text | 32 windows of its test text |
| \`microsoft/resnet-50\` | 32 images of the ImageNet sample | The other 968 |
| \`google/vit-base-patch16-224\` | The same 32 | 200 of the others |
| \`media/sample/depthwise\`, \`media/sample/base\` | 256 training images of Fashion-MNIST | Its 10,000 test images |

WikiText-2 is by Merity et al., 2016. The ImageNet sample is one image per class, as picked by EliSchwartz/imagenet-sample-images. Those may be training images, so the scores are above the published ones.

${finished.map(section).join('\n')}
${loading ? loadingSection(loading) : ''}
## Measuring it again

\`\`\`sh
npm run build
node bench/quantization.mjs --data DATA --fashion FASHION_MNIST
\`\`\`

\`DATA\` holds \`text/sst2-{train,dev}.jsonl\`, \`text/wikitext2-{valid,test}.txt\` and \`imagenet-sample/\`. The models come from the Hugging Face cache, and the Python packages are installed in \`.cache/peers\`. The script takes the names of comparisons to run (${names.join(', ')}), whose settings are in \`bench/quantization/catalogue.mjs\`. It keeps finished rows in \`.cache/quantization\`; \`--fresh\` writes Weightsmith's models again, and scores those that changed.
`;
}
