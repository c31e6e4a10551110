// Measures one method on one suite: what it was tuned to, and its accuracy on each task.
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hardware, setFlags, timeCli } from '../measure.mjs';
import { readTensors, tensorsIn } from '../safetensors.mjs';
import { SUITES, pairOf, readSuite, suiteFolder } from './catalogue.mjs';

export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

function mergeWithData({ suite, experts, out, ask }, { method }) {
  const { parameters, tuning, accuracy } = ask(
    ...['merge', '--method', method, '--base', join(suiteFolder(suite), 'base')],
    ...experts.map(({ folder }) => folder),
    ...experts.flatMap(({ tune, test }) => ['--data', tune, '--test-data', test]),
    ...setFlags(SUITES[suite].settings),
    ...['--out', out],
  );
  if (accuracy?.tasks.length !== experts.length)
    throw new Error(`The report of ${method} on ${suite} lacks the accuracy of some task.`);
  const tuned = Object.fromEntries((tuning?.tuned ?? []).map((name) => [name, parameters[name]]));
  return { tuned, accuracy };
}

/** A copy of the expert with the merged tensors in place of all but its own head. */
function underHeadOf(expert, { suite, out }) {
  const { ownHead } = SUITES[suite];
  const merged = readTensors(out);
  const folder = join(out, 'scored');
  cpSync(expert.folder, folder, { recursive: true });
  const file = readFileSync(join(folder, 'model.safetensors'));
  for (const [name, { bytes }] of tensorsIn(file))
    if (!ownHead || !name.startsWith(`${ownHead}.`)) merged.get(name).bytes.copy(bytes);
  writeFileSync(join(folder, 'model.safetensors'), file);
  return folder;
}

/** `merge --data` has no place for the data of a base, so the tuning and scoring are done here. */
function blendPair(job, { method, blend, alone }) {
  const { suite, experts, out, ask } = job;
  const { ownHead, settings } = SUITES[suite];
  const [first, second] = experts.map(({ folder }) => folder);
  const merge = (parameters) => {
    rmSync(out, { recursive: true, force: true });
    ask(
      ...['merge', '--method', method, ...(alone ? [first] : ['--base', first, second])],
      ...setFlags({ ...parameters, ...(ownHead && { heads: ownHead }) }),
      ...['--out', out],
    );
  };
  const score = (split, flags = []) => {
    const tasks = experts.map((expert) => {
      const model = underHeadOf(expert, job);
      const found = ask(
        'evaluate',
        model,
        '--data',
        expert[split],
        '--against',
        expert.folder,
        ...flags,
      );
      const { value: result, reference, samples, interval, prr } = found;
      return { name: expert.name, result, expert: reference, samples, interval, prr };
    });
    return { prr: mean(tasks.map(({ prr }) => prr)), tasks };
  };
  const tuningScore = (parameters) => {
    merge(parameters);
    return score('tune', setFlags({ samples: settings.tune_samples })).prr;
  };
  const scores = blend.length > 1 ? blend.map(tuningScore) : [0];
  const tuned = blend[scores.indexOf(Math.max(...scores))];
  merge(tuned);
  return { tuned, accuracy: score('test') };
}

export function measureRow(suite, row, threads) {
  const experts = row.pair ? pairOf(readSuite(suite)) : readSuite(suite);
  const out = join(suiteFolder(suite), `merged-${row.id}`);
  const flags = ['--json', '--force', ...(threads ? ['--threads', threads] : [])];
  const ask = (...args) => JSON.parse(timeCli(...args, ...flags).stdout);
  try {
    const found = (row.blend ? blendPair : mergeWithData)({ suite, experts, out, ask }, row);
    return { method: row.method, settings: SUITES[suite].settings, ...found, hardware: hardware() };
  } finally {
    rmSync(out, { recursive: true, force: true });
  }
}
