// node bench/parity.mjs [CASE or GROUP...] [--fixtures], after `npm run build`.
// Runs the same recipes through mergekit and `weightsmith run`, and exits with 1 if they disagree.
// With --fixtures it writes test/fixtures/parity from mergekit's results instead.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoices, timeCli } from './measure.mjs';
import { markdownTable } from './page.mjs';
import { CASES, FAMILIES } from './parity/cases.mjs';
import {
  compareDistributions,
  compareValues,
  RANDOM_TOLERANCE,
  readModel,
  structureFaults,
  TOLERANCE,
} from './parity/compare.mjs';
import { writeFixtures } from './parity/fixtures.mjs';
import { askPeer, runMergekit } from './parity/workshop.mjs';

function runOurs(folder, { id }, ...flags) {
  const out = join(folder, 'weightsmith', id);
  rmSync(out, { recursive: true, force: true });
  timeCli('run', join(folder, `${id}.yaml`), '--out', out, ...flags);
  return out;
}

function seedFaults(folder, one) {
  const run = (seed, threads) => runOurs(folder, one, '--seed', seed, '--threads', threads);
  const [first, ...repeats] = ['1', '2', '4'].map((threads) =>
    readFileSync(join(run('7', threads), 'model.safetensors')),
  );
  const faults = repeats.every((bytes) => bytes.equals(first)) ? [] : ['threads change the bytes'];
  const [seven, eight] = ['7', '8'].map((seed) => readModel(run(seed, '1')));
  if (compareValues(seven, eight, one.recipe).faults.length === 0)
    faults.push('another seed gives the same weights');
  return faults;
}

function check(folder, one) {
  const ours = readModel(runOurs(folder, one));
  const theirs = readModel(join(folder, 'mergekit', one.id));
  const faults = structureFaults(ours, theirs);
  if (faults.length > 0) return { figure: 'unlike', faults };
  if (one.group !== 'random') return compareValues(ours, theirs, one.recipe);
  const [base, expert] = ['base', 'a'].map((name) => readModel(join(folder, one.family, name)));
  const found = compareDistributions(ours, theirs, base, expert);
  return { ...found, faults: [...found.faults, ...seedFaults(folder, one)] };
}

function checkAll(cases) {
  const folder = runMergekit('small', cases);
  const results = cases.map((one) => {
    try {
      return { ...one, written: true, ...check(folder, one) };
    } catch (error) {
      return {
        ...one,
        figure: 'failed',
        faults: [error.message.split('\n').slice(1, 3).join(' ') || error.message],
      };
    }
  });
  const written = results.filter((result) => result.written);
  const loading = JSON.parse(askPeer('load', folder, ...written.map(({ id }) => id)));
  for (const { id, faults } of written)
    faults.push(...loading[id].map((fault) => `in transformers, ${fault}`));
  return results;
}

function report(results) {
  const lines = results
    .filter(({ family }) => family === FAMILIES[0])
    .map(({ group, name }) => {
      const all = results.filter((result) => result.name === name);
      const agrees = all.every(({ faults }) => faults.length === 0);
      return [group, name, ...all.map(({ figure }) => figure), agrees ? 'yes' : 'NO'];
    });
  const missed = results.filter(({ faults }) => faults.length > 0);
  console.log(`${markdownTable(['Group', 'Case', ...FAMILIES, 'Agrees'], lines)}

A figure is the largest difference in any weight, which may be ${TOLERANCE.toExponential()} in float32. For a random method it is the difference in the share of survivors / in that share by magnitude rank / in the L1 norm of the change, which may be ${Object.values(RANDOM_TOLERANCE).join(' / ')}.

${results.length - missed.length} of ${results.length} runs agree.`);
  for (const { id, faults } of missed) console.log(`- ${id}: ${faults.slice(0, 3).join('; ')}`);
  if (missed.length > 0) process.exitCode = 1;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { fixtures: { type: 'boolean' } },
});
const known = [...new Set(CASES.flatMap(({ group, name }) => [group, name]))];
const chosen = checkChoices('case or group', positionals, known);
if (values.fixtures) writeFixtures();
else
  report(
    checkAll(CASES.filter(({ group, name }) => chosen.includes(group) || chosen.includes(name))),
  );
