// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { installEditor } from './editor.mjs';
import { findBrowser, installDependencies, runNode } from './project.mjs';

installDependencies();
runNode('node_modules/prettier/bin/prettier.cjs', ['--check', '.']);
runNode('node_modules/eslint/bin/eslint.js', ['.']);
for (const project of ['.', 'webview']) runNode('node_modules/typescript/bin/tsc', ['-p', project]);
runNode('scripts/package.mjs');
runNode('scripts/docs.mjs', ['--check']);
runNode('node_modules/vitest/vitest.mjs', ['run', '--project', 'engine']);

if (!findBrowser()) {
  console.error('The editor tests need Chromium or Chrome. Install one, or set CHROME_PATH to it.');
  process.exit(1);
}
installEditor();
runNode('node_modules/vitest/vitest.mjs', ['run', '--project', 'editor', '--no-file-parallelism']);
