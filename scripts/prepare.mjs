// npm runs this before it packs the CLI, and when it installs it from a git URL.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { markInstalled, root, runNode } from './project.mjs';

// npm has usually just installed the dependencies, and need not be asked again.
if (process.env.npm_command !== 'pack' && existsSync(join(root, 'node_modules', 'esbuild')))
  markInstalled();
runNode('scripts/build.mjs', [], { stdio: ['ignore', 2, 2] });
