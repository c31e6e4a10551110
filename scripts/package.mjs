// Builds the extension and packs it into a VSIX in the project's root.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root, runNode, vsixPath } from './project.mjs';

runNode('scripts/build.mjs');

// The extension's page cannot follow links into the checkout, so its README goes without them.
const [introduction] = readFileSync(join(root, 'README.md'), 'utf8').split('\n## Docs');
const page = introduction.replace(/^!\[.*\n/gm, '').replace(/\[([^\]]*)\]\([^)]*\)/g, '$1');
writeFileSync(join(root, 'dist', 'README.md'), page);

const flags = [
  '--no-dependencies',
  '--allow-missing-repository',
  '--readme-path',
  'dist/README.md',
];
runNode('node_modules/@vscode/vsce/vsce', ['package', ...flags, '--out', vsixPath], {
  stdio: ['ignore', 'ignore', 'inherit'],
});
console.log(`Packaged ${vsixPath}`);
