// Compiles the AssemblyScript kernels, for the bundler and for the tests alike.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './project.mjs';

/** What source code imports to get the compiled kernels. */
export const KERNELS_MODULE = 'weightsmith:kernels';

const SOURCES = join(root, 'src', 'compute', 'assembly');
const FLAGS = ['-O3', '--noAssert', '--runtime', 'stub', '--enable', 'simd', '--use', 'abort='];

async function compile() {
  const { default: asc } = await import('assemblyscript/asc');
  let binary;
  const { error, stderr } = await asc.main(
    ['index.ts', '--baseDir', SOURCES, '-o', 'k.wasm', ...FLAGS],
    {
      writeFile: (_name, contents) => void (binary = contents),
    },
  );
  if (error) throw new Error(`The kernels do not compile:\n${stderr.toString()}`);
  return binary;
}

/** JavaScript whose default export is the WebAssembly binary in base 64. */
export async function kernelsModuleSource() {
  const hash = createHash('sha1').update(FLAGS.join());
  for (const name of readdirSync(SOURCES).sort()) hash.update(readFileSync(join(SOURCES, name)));
  const cached = join(root, '.cache', `kernels-${hash.digest('hex')}.wasm`);
  if (!existsSync(cached)) {
    mkdirSync(join(root, '.cache'), { recursive: true });
    writeFileSync(cached, await compile());
  }
  return `export default '${readFileSync(cached, 'base64')}';`;
}
