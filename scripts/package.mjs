// Builds the extension and packs it into a VSIX in the project's root.
import { runNode, vsixPath } from './project.mjs';

runNode('scripts/build.mjs');
// Everything is bundled, and the README's links stay relative to the checkout.
const flags = ['--no-dependencies', '--allow-missing-repository', '--no-rewrite-relative-links'];
runNode('node_modules/@vscode/vsce/vsce', ['package', ...flags, '--out', vsixPath], {
  stdio: ['ignore', 'ignore', 'inherit'],
});
console.log(`Packaged ${vsixPath}`);
