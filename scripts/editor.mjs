// Installs a real VS Code (code-server) for the editor tests, outside the project's dependencies.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

// The newest release that runs on Node 20; it holds VS Code 1.100.
const VERSION = '4.100.3';

/** Returns the path of the editor's entry script, installing it on first use. */
export function installEditor() {
  const cache = process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache');
  const folder = join(
    cache,
    'weightsmith-dev',
    `code-server-${VERSION}-${process.versions.modules}`,
  );
  const root = join(folder, 'package');
  const entry = join(root, 'out', 'node', 'entry.js');
  const finished = join(folder, 'installed');
  if (existsSync(finished)) return entry;

  console.log(`Installing code-server ${VERSION} for the editor tests...`);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  // Settings of the npm that called us would point the nested installs back at this project.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^npm_(package|config_local_prefix)/.test(name),
    ),
  );
  // Node's own headers spare node-gyp a download.
  const prefix = dirname(dirname(process.execPath));
  if (existsSync(join(prefix, 'include', 'node'))) env.npm_config_nodedir = prefix;
  const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, env, stdio: 'pipe' });

  const vscode = join(root, 'lib', 'vscode');
  run(folder, 'npm', 'pack', `code-server@${VERSION}`);
  run(folder, 'tar', 'xzf', `code-server-${VERSION}.tgz`);
  for (const cwd of [root, vscode]) run(cwd, 'npm', 'install', '--omit=dev', '--ignore-scripts');
  symlinkSync('node_modules', join(vscode, 'node_modules.asar'));
  run(
    join(root, 'node_modules', 'argon2'),
    'npx',
    'node-pre-gyp',
    'install',
    '--build-from-source',
  );
  run(vscode, 'npm', 'rebuild', '@vscode/spdlog', 'native-watchdog');
  writeFileSync(finished, '');
  return entry;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(installEditor());
