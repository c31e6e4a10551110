// node bench/lora.mjs [RANK...]: how much of each text expert's accuracy an extracted adapter keeps.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { hardware, refuse, timeCli } from './measure.mjs';
import { readSuite, suiteFolder, SUITES } from './suites/catalogue.mjs';

const given = process.argv.slice(2).map(Number);
const ranks = given.length > 0 ? given : [1, 4, 16, 64];
const experts = readSuite('text') ?? refuse(`Build the suite first: ${SUITES.text.command}`);
const base = join(suiteFolder('text'), 'base');

const json = (...args) => JSON.parse(timeCli(...args, '--json').stdout);
const accuracy = (model, data) => json('evaluate', model, '--data', data).value;
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const row = (cells) => console.log(`| ${cells.join(' | ')} |`);

console.log(`${hardware()}\nAccuracy, and in brackets the share of the squared change kept.\n`);
row(['Model', 'Size', ...experts.map(({ name }) => name)]);
row(Array(experts.length + 2).fill('---'));
row(['Expert', '100%', ...experts.map(({ folder, test }) => percent(accuracy(folder, test)))]);
const scratch = mkdtempSync(join(tmpdir(), 'weightsmith-lora-'));
try {
  for (const rank of ranks) {
    let size;
    const cells = experts.map(({ name, folder, test }) => {
      const out = join(scratch, `${name}-${rank}`);
      const report = json(
        'extract-lora',
        folder,
        '--base',
        base,
        '--out',
        out,
        '--set',
        `rank=${rank}`,
      );
      size = percent(report.bytes / report.modelBytes);
      return `${percent(accuracy(out, test))} (${percent(report.kept)})`;
    });
    row([`Rank ${rank}`, size, ...cells]);
  }
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
