// npm run package -- [PLATFORM... | all]: builds, and packs a VSIX for each into the project's root.
import { cpSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { manifest, root, runNode, THIS_PLATFORM, vsixPathOf } from './project.mjs';
import { copyRuntime, PLATFORMS } from './runtime.mjs';

/** Without onnxruntime. The editor falls back on it where there is no package of the platform's own. */
const UNIVERSAL = 'universal';
const KNOWN = [...PLATFORMS, UNIVERSAL];

const given = process.argv.slice(2).flatMap((name) => (name === 'all' ? KNOWN : name));
const unknown = given.find((name) => !KNOWN.includes(name));
if (unknown) {
  console.error(`There is no package for "${unknown}". Choose from ${KNOWN.join(', ')}, or all.`);
  process.exit(2);
}

runNode('scripts/build.mjs');

// The extension's page cannot follow links into the checkout, so its README goes without them.
const [introduction] = readFileSync(join(root, 'README.md'), 'utf8').split('\n## Docs');
const page = introduction.replace(/^!\[.*\n/gm, '').replace(/\[([^\]]*)\]\([^)]*\)/g, '$1');
const pictures = manifest.contributes.walkthroughs.flatMap(({ steps }) =>
  steps.map(({ media }) => media.image),
);
const CONTENTS = ['dist', 'media', ...pictures, '.vscodeignore', 'CHANGELOG.md', 'LICENSE'];

for (const platform of given.length > 0 ? given : [THIS_PLATFORM]) {
  // Packed from a copy, since dist keeps this machine's onnxruntime.
  const folder = join(root, '.cache', 'package');
  rmSync(folder, { recursive: true, force: true });
  const filter = (path) => path !== join(root, 'dist', 'onnxruntime');
  for (const path of CONTENTS)
    cpSync(join(root, path), join(folder, path), { recursive: true, filter });
  copyRuntime(platform, join(folder, 'dist'));
  writeFileSync(join(folder, 'README.md'), page);
  // `files` is for npm's tarball, and vsce takes it or .vscodeignore, not both.
  const shipped = { ...manifest, files: undefined, scripts: undefined, devDependencies: undefined };
  writeFileSync(join(folder, 'package.json'), JSON.stringify(shipped, null, 2));
  const out = vsixPathOf(platform);
  const flags = ['--no-dependencies', '--allow-missing-repository', '--out', out];
  runNode(
    'node_modules/@vscode/vsce/vsce',
    ['package', ...flags, ...(PLATFORMS.includes(platform) ? ['--target', platform] : [])],
    { cwd: folder, stdio: ['ignore', 'ignore', 'inherit'] },
  );
  console.log(`Packaged ${out} (${(statSync(out).size / 1e6).toFixed(1)} MB)`);
}
