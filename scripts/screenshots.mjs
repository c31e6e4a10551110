// Runs the editor tests, keeps their pictures in .cache/screenshots and refreshes those in the docs.
import { copyFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { root, runNode } from './project.mjs';

const taken = join(root, '.cache', 'screenshots');
const published = join(root, 'docs', 'images');

runNode('scripts/package.mjs');
runNode('node_modules/vitest/vitest.mjs', ['run', '--project', 'editor', '--no-file-parallelism'], {
  env: { ...process.env, SCREENSHOTS: taken, EVERY_METHOD: '1' },
});
for (const name of readdirSync(published)) copyFileSync(join(taken, name), join(published, name));
