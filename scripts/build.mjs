// Bundles the extension, the CLI, the worker, its threads and the webview into dist/.
import { KERNELS_MODULE, kernelsModuleSource } from './kernels.mjs';
import { installDependencies, root } from './project.mjs';
import { runtimePlugin } from './runtime.mjs';

installDependencies();
const { build } = await import('esbuild');

const debug = process.argv.includes('--debug');
const kernels = await kernelsModuleSource();
const kernelsPlugin = {
  name: 'kernels',
  setup(bundler) {
    const filter = new RegExp(`^${KERNELS_MODULE}$`);
    bundler.onResolve({ filter }, ({ path }) => ({ path, namespace: 'kernels' }));
    bundler.onLoad({ filter, namespace: 'kernels' }, () => ({ contents: kernels }));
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
};

await Promise.all([
  build({
    ...shared,
    entryPoints: {
      extension: 'src/extension/main.ts',
      cli: 'src/cli/main.ts',
      worker: 'src/worker/main.ts',
      thread: 'src/worker/thread.ts',
    },
    platform: 'node',
    target: 'node20',
    external: ['vscode'],
    plugins: [kernelsPlugin, runtimePlugin],
  }),
  build({
    ...shared,
    entryPoints: { webview: 'webview/main.tsx' },
    target: 'es2022',
    loader: { '.ttf': 'file' },
  }),
]);
