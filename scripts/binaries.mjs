// WebAssembly that source code imports in base 64, for the bundler and for the tests alike.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { KERNELS_MODULE, kernelsModuleSource } from './kernels.mjs';
import { root } from './project.mjs';

const JPEG_DECODER = join(root, 'node_modules/@jsquash/jpeg/codec/dec/mozjpeg_dec.wasm');

/** By the name that is imported, a function that gives the module's JavaScript. */
export const BINARY_MODULES = new Map([
  [KERNELS_MODULE, kernelsModuleSource],
  ['weightsmith:jpeg', () => `export default '${readFileSync(JPEG_DECODER, 'base64')}';`],
]);
