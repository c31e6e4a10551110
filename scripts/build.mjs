// Bundles the extension, the CLI, the worker, its threads and the webview into dist/.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BINARY_MODULES } from './binaries.mjs';
import { noticesFor } from './notices.mjs';
import { installDependencies, root } from './project.mjs';
import { runtimePlugin } from './runtime.mjs';

installDependencies();
const { build } = await import('esbuild');

const debug = process.argv.includes('--debug');
const binaries = new Map();
for (const [name, source] of BINARY_MODULES) binaries.set(name, await source());
const binariesPlugin = {
  name: 'binaries',
  setup(bundler) {
    const filter = new RegExp(`^(${[...binaries.keys()].join('|')})$`);
    bundler.onResolve({ filter }, ({ path }) => ({ path, namespace: 'binaries' }));
    bundler.onLoad({ filter, namespace: 'binaries' }, ({ path }) => ({
      contents: binaries.get(path),
    }));
  },
};
const shared = {
  absWorkingDir: root,
  outdir: 'dist',
  bundle: true,
  sourcemap: debug,
  minifyWhitespace: !debug,
  minifySyntax: !debug,
  logLevel: 'warning',
  metafile: true,
};

const forNode = {
  ...shared,
  platform: 'node',
  target: 'node20',
  // The JPEG decoder asks where it is, to find a binary that it is given anyway.
  define: { 'import.meta.url': '""' },
};

/** Tasks are synchronous, so a thread never reaches what is loaded on demand, and need not parse it. */
const eagerOnlyPlugin = {
  name: 'eager-only',
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ kind, path }) =>
      kind === 'dynamic-import' ? { path, external: true } : undefined,
    );
  },
};

const results = await Promise.all([
  build({
    ...forNode,
    entryPoints: {
      extension: 'src/extension/main.ts',
      cli: 'src/cli/main.ts',
      worker: 'src/worker/main.ts',
    },
    external: ['vscode'],
    plugins: [binariesPlugin, runtimePlugin],
  }),
  build({
    ...forNode,
    entryPoints: { thread: 'src/worker/thread.ts' },
    plugins: [binariesPlugin, eagerOnlyPlugin],
  }),
  build({
    ...shared,
    entryPoints: { webview: 'webview/main.tsx' },
    target: 'es2022',
    loader: { '.ttf': 'file' },
  }),
]);

const packages = results
  .flatMap(({ metafile }) => Object.keys(metafile.inputs))
  .flatMap(
    (path) => /node_modules\/((?:.*node_modules\/)?(?:@[^/]+\/)?[^/]+)\//.exec(path)?.[1] ?? [],
  );
writeFileSync(join(root, 'dist', 'THIRD_PARTY_NOTICES.md'), noticesFor(new Set(packages)));
