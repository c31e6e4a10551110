// npm run fuzz -- [RUNS [SEED [PARSER]]]: the fuzz tests, for longer and from a new seed.
import { installDependencies, runNode } from './project.mjs';

const [runs = '5000', seed = String(Date.now() % 1e6), parser] = process.argv.slice(2);
installDependencies();
console.log(`${runs} runs of each parser, from seed ${seed}.`);
runNode(
  'node_modules/vitest/vitest.mjs',
  ['run', '--project', 'engine', 'test/fuzz', ...(parser ? ['--testNamePattern', parser] : [])],
  { env: { ...process.env, FUZZ_RUNS: runs, FUZZ_SEED: seed } },
);
