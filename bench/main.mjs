// npm run bench -- [NAME...] [--no-peers]
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { runNode } from '../scripts/project.mjs';
import { SPEED } from './speed.mjs';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { 'no-peers': { type: 'boolean' } },
});
const unknown = positionals.find((name) => !(name in SPEED));
if (unknown) {
  console.error(
    `There is no benchmark "${unknown}". Choose from ${Object.keys(SPEED).join(', ')}.`,
  );
  process.exit(2);
}

runNode('scripts/build.mjs');
console.log(
  `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}\n`,
);
console.log('| Work | Measured | Target | Met |\n| --- | --- | --- | --- |');
for (const name of positionals.length > 0 ? positionals : Object.keys(SPEED)) {
  for await (const [work, measured, target, met] of SPEED[name](!values['no-peers'])) {
    console.log(`| ${work} | ${measured} | ${target} | ${met ? 'yes' : 'NO'} |`);
    if (!met) process.exitCode = 1;
  }
}
