// npm runs this before it packs the CLI, and when it installs it from a git URL.
import { existsSync, lstatSync, mkdirSync, realpathSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { manifest, markInstalled, root, runNode } from './project.mjs';

/**
 * For a global install from git, npm 11 links the install folder to its temporary clone, and then
 * unpacks the package over the files that it is still packing.
 */
function undoLinkToClone() {
  const { npm_config_global: isGlobal, npm_config_global_prefix: prefix } = process.env;
  if (isGlobal !== 'true' || !prefix || !basename(root).startsWith('git-clone')) return;
  const place = join(
    prefix,
    process.platform === 'win32' ? '' : 'lib',
    'node_modules',
    manifest.name,
  );
  if (
    !existsSync(place) ||
    !lstatSync(place).isSymbolicLink() ||
    realpathSync(place) !== realpathSync(root)
  )
    return;
  rmSync(place);
  mkdirSync(place);
}

// Up to version 10, npm runs this one script even when it is told to run none.
if (process.env.npm_command === 'pack' && process.env.npm_config_ignore_scripts === 'true')
  process.exit(0);
// npm has usually just installed the dependencies, and need not be asked again.
if (process.env.npm_command !== 'pack' && existsSync(join(root, 'node_modules', 'esbuild')))
  markInstalled();
runNode('scripts/build.mjs', [], { stdio: ['ignore', 2, 2] });
undoLinkToClone();
