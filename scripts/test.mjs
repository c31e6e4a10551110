// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { installEditor } from './editor.mjs';
import { findBrowser, findProgram, installDependencies, runNode } from './project.mjs';

installDependencies();
runNode('node_modules/prettier/bin/prettier.cjs', ['--check', '.']);
runNode('node_modules/eslint/bin/eslint.js', ['.']);
for (const project of ['.', 'webview']) runNode('node_modules/typescript/bin/tsc', ['-p', project]);
runNode('scripts/package.mjs');
runNode('scripts/docs.mjs', ['--check']);
runNode('node_modules/vitest/vitest.mjs', ['run', '--project', 'engine']);

const missing = ['g++', 'make', 'python3'].filter((tool) => !findProgram(tool));
if (!findBrowser()) missing.push('Chromium or Chrome (or its path in CHROME_PATH)');
if (missing.length > 0) {
  console.error(
    `The editor tests cannot run without ${missing.join(', ')}. On Debian, .ci/run installs them.`,
  );
  process.exit(1);
}
installEditor();
runNode('node_modules/vitest/vitest.mjs', ['run', '--project', 'editor', '--no-file-parallelism']);
