// Compares our output with mergekit's. Each comparison gives a figure, and a list of faults.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readTensors, valuesOf } from '../safetensors.mjs';

export const TOLERANCE = 1e-5;
/** The gap between neighbouring values, as a share of a value, at most. */
const SPACING = { bfloat16: 2 ** -7, float16: 2 ** -10 };
const CONFIG_KEYS = ['num_hidden_layers', 'n_layer', 'vocab_size', 'tie_word_embeddings'];
const HAS_TOKEN_ROWS = /(embed_tokens|wte|lm_head)\.weight$/;

/** About five standard deviations of the difference of two draws, on the small families. */
export const RANDOM_TOLERANCE = { survivors: 0.006, byRank: 0.013, norm: 0.01 };
const RANK_BANDS = 5;
const SAMPLED_PER_TENSOR = 4;

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** The tokens of a union come in no fixed order from mergekit, so rows are sorted by token. */
export function readModel(folder) {
  const { model, added_tokens: added } = readJson(folder, 'tokenizer.json');
  const ids = {
    ...model.vocab,
    ...Object.fromEntries(added.map(({ content, id }) => [content, id])),
  };
  const tokens = Object.keys(ids).sort();
  const tensors = new Map();
  for (const [name, tensor] of readTensors(folder)) {
    const values = valuesOf(tensor);
    if (HAS_TOKEN_ROWS.test(name)) {
      const [stored, width] = [values.slice(), tensor.shape[1]];
      for (const [row, token] of tokens.slice(0, tensor.shape[0]).entries())
        values.set(stored.subarray(ids[token] * width, (ids[token] + 1) * width), row * width);
    }
    tensors.set(name, { dtype: tensor.dtype, shape: tensor.shape, values });
  }
  const config = readJson(folder, 'config.json');
  const facts = Object.fromEntries(CONFIG_KEYS.map((key) => [key, config[key]]));
  return { tensors, tokens, config: { ...facts, dtype: config.dtype ?? config.torch_dtype } };
}

/** What the tests keep of a model: a few values of each tensor, and one of each token's row. */
export function summarize({ tensors, tokens, config }) {
  const sorted = [...tensors.keys()].sort().map((name) => ({ name, ...tensors.get(name) }));
  const layout = sorted.map(({ name, dtype, shape }) => `${name} ${dtype} ${shape.join('×')}`);
  const sample = sorted.map(({ name, shape, values }, index) => {
    const count = HAS_TOKEN_ROWS.test(name) ? shape[0] : SAMPLED_PER_TENSOR;
    const stride = Math.floor(values.length / count);
    return Array.from({ length: count }, (_, at) => values[at * stride + ((index + at) % stride)]);
  });
  return { structure: { layout, tokens, config }, sample };
}

export function structureFaults(ours, theirs) {
  const describe = (tensor) => (tensor ? `${tensor.dtype} [${tensor.shape}]` : 'absent');
  const names = new Set([...ours.tensors.keys(), ...theirs.tensors.keys()]);
  const pairs = [
    ...[...names].map((name) => [name, ({ tensors }) => describe(tensors.get(name))]),
    ...Object.keys(theirs.config).map((key) => [key, ({ config }) => config[key]]),
  ];
  const faults = pairs
    .filter(([, read]) => read(ours) !== read(theirs))
    .map(([title, read]) => `${title} is ${read(ours)}, not ${read(theirs)}`);
  if (ours.tokens.join('\n') !== theirs.tokens.join('\n')) faults.push('the tokens differ');
  return faults;
}

/**
 * A 16-bit `out_dtype` may round the other way. With a 16-bit `dtype`, mergekit rounds after every
 * operation and we only once, so there the unit is the spacing at the tensor's largest value.
 */
export function toleranceOf({ dtype, out_dtype: stored }, values) {
  if (!SPACING[dtype]) return (value) => TOLERANCE + (SPACING[stored] ?? 0) * Math.abs(value);
  const largest = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return () => 2 * SPACING[dtype] * largest;
}

export function compareValues(ours, theirs, recipe) {
  let [largest, outside, count, worst] = [0, 0, 0, undefined];
  for (const [name, { values: expected }] of theirs.tensors) {
    const { values } = ours.tensors.get(name);
    const tolerance = toleranceOf(recipe, expected);
    count += expected.length;
    for (let at = 0; at < expected.length; at++) {
      const gap = Math.abs(values[at] - expected[at]);
      if (!(gap <= tolerance(expected[at]))) outside++;
      if (!(gap <= largest)) [largest, worst] = [gap, `${name}[${at}]`];
    }
  }
  return {
    figure: largest.toExponential(1),
    faults: outside > 0 ? [`${outside} of ${count} weights differ, most of all ${worst}`] : [],
  };
}

/** What share of the weights changed: in all, and by the rank of the expert's change in its row. */
function survival(merged, base, expert) {
  const bands = Array.from({ length: RANK_BANDS }, () => ({ changed: 0, count: 0 }));
  let norm = 0;
  for (const [name, { values: origin, shape }] of base.tensors) {
    const [result, tuned] = [merged, expert].map(({ tensors }) => tensors.get(name).values);
    const width = shape.at(-1);
    const size = (at) => Math.abs(tuned[at] - origin[at]);
    for (let start = 0; start < origin.length; start += width) {
      const row = Array.from({ length: width }, (_, column) => start + column);
      for (const [rank, at] of row.sort((a, b) => size(a) - size(b)).entries()) {
        const band = bands[Math.floor((rank * RANK_BANDS) / width)];
        band.count++;
        band.changed += Number(result[at] !== origin[at]);
        norm += Math.abs(result[at] - origin[at]);
      }
    }
  }
  const total = (key) => bands.reduce((sum, band) => sum + band[key], 0);
  const byRank = bands.map(({ changed, count }) => changed / count);
  return { survivors: total('changed') / total('count'), byRank, norm };
}

export function compareDistributions(ours, theirs, base, expert) {
  const [found, expected] = [ours, theirs].map((merged) => survival(merged, base, expert));
  const gaps = {
    survivors: Math.abs(found.survivors - expected.survivors),
    byRank: Math.max(...found.byRank.map((share, at) => Math.abs(share - expected.byRank[at]))),
    norm: Math.abs(found.norm / expected.norm - 1),
  };
  return {
    figure: Object.values(gaps)
      .map((gap) => gap.toFixed(4))
      .join(' / '),
    faults: Object.keys(gaps)
      .filter((key) => !(gaps[key] <= RANDOM_TOLERANCE[key]))
      .map((key) => `${key} is ${found[key]}, not ${expected[key]}`),
  };
}
