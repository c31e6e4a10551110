// Builds, merges the sample, packages the extension and opens the sample in VS Code.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram, root, run, runNode, vsixPath } from './project.mjs';

runNode('scripts/package.mjs');

// A copy, so that whatever is written beside the sample stays out of the package.
const workspace = join(root, '.cache', 'sample');
cpSync(join(root, 'media', 'sample'), workspace, { recursive: true });
const merge = ['run', 'merge.yaml', '--out', 'merged', '--force'];
console.log(`\n$ weightsmith ${merge.join(' ')}\n`);
runNode('dist/cli.js', merge, { cwd: workspace });

if (findProgram('code')) {
  run('code', ['--install-extension', vsixPath, '--force']);
  // A file named here would open before a newly installed extension has registered its editor.
  writeFileSync(join(workspace, '.weightsmith-open-sample'), '');
  run('code', [workspace]);
} else {
  console.log(
    `\n"code" is not on PATH. In VS Code, run "Extensions: Install from VSIX...", choose\n${vsixPath}, then run "Weightsmith: Open Sample".`,
  );
}
