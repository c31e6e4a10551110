// Bundles onnxruntime's JavaScript, and puts this platform's native files beside the bundle.
import { cpSync, existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { root, THIS_PLATFORM } from './project.mjs';

const BINDING = './onnxruntime/onnxruntime_binding.node';
const NATIVE = join(root, 'node_modules', 'onnxruntime-node', 'bin', 'napi-v6');
/** macOS has its library twice, and the binding loads the one without the full version. */
const SECOND_COPY = /\.\d+\.\d+\.\d+\.dylib$/;

/** Those that onnxruntime is built for. */
export const PLATFORMS = ['linux-x64', 'linux-arm64', 'darwin-arm64', 'win32-x64', 'win32-arm64'];

/** Overwriting a library that a running worker has loaded would crash it. */
function isOutOfDate(from, to) {
  return (
    statSync(from).isDirectory() || !existsSync(to) || statSync(from).size !== statSync(to).size
  );
}

/** On any other platform, everything but running models still works. */
export function copyRuntime(platform, dist) {
  if (!PLATFORMS.includes(platform)) return;
  cpSync(join(NATIVE, ...platform.split('-')), join(dist, 'onnxruntime'), {
    recursive: true,
    filter: (from, to) => !SECOND_COPY.test(from) && isOutOfDate(from, to),
  });
}

export const runtimePlugin = {
  name: 'onnxruntime',
  setup(bundler) {
    bundler.onResolve({ filter: /onnxruntime_binding\.node$/ }, ({ path }) => ({
      path,
      external: true,
    }));
    bundler.onLoad({ filter: /onnxruntime-node.dist.binding\.js$/ }, ({ path }) => ({
      contents: readFileSync(path, 'utf8').replace(/`\.\.\/bin\/.*?`/, `'${BINDING}'`),
    }));
    bundler.onEnd(() => copyRuntime(THIS_PLATFORM, join(root, 'dist')));
  },
};
