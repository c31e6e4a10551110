// Bundles onnxruntime's JavaScript, and puts this platform's native files beside the bundle.
import { cpSync, existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './project.mjs';

const BINDING = './onnxruntime/onnxruntime_binding.node';
const NATIVE = join(
  root,
  'node_modules',
  'onnxruntime-node',
  'bin',
  'napi-v6',
  process.platform,
  process.arch,
);

/** Overwriting a library that a running worker has loaded would crash it. */
function isOutOfDate(from, to) {
  return (
    statSync(from).isDirectory() || !existsSync(to) || statSync(from).size !== statSync(to).size
  );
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
    bundler.onEnd(() => {
      // Without them, everything but running models still works.
      if (existsSync(NATIVE))
        cpSync(NATIVE, join(root, 'dist', 'onnxruntime'), { recursive: true, filter: isOutOfDate });
    });
  },
};
