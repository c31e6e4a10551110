// What every script needs. Imports nothing from npm, because it runs before the first install.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = dirname(dirname(fileURLToPath(import.meta.url)));
export const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
export const THIS_PLATFORM = `${process.platform}-${process.arch}`;
export const vsixPathOf = (platform) =>
  join(root, `${manifest.name}-${manifest.version}-${platform}.vsix`);
export const vsixPath = vsixPathOf(THIS_PLATFORM);

export const cliPath = join(root, 'dist', 'cli.js');

/** Runs a command in the project's root and ends this process if it fails. */
export function run(command, args, options = {}) {
  // npm and code are batch files on Windows, which only a shell can start.
  const shell = process.platform === 'win32' && command !== process.execPath;
  const quoted = shell ? args.map((arg) => `"${arg}"`) : args;
  const { status, error } = spawnSync(command, quoted, {
    cwd: root,
    stdio: 'inherit',
    shell,
    ...options,
  });
  if (error) console.error(error.message);
  if (status !== 0) process.exit(status ?? 1);
}

/** Runs a script of the project or of an installed package with this Node. */
export function runNode(script, args = [], options = {}) {
  run(process.execPath, [join(root, script), ...args], options);
}

/** The full path of the first of these programs that is on PATH. */
export function findProgram(...names) {
  const windows = process.platform === 'win32';
  const folders = (process.env.PATH ?? '').split(windows ? ';' : ':');
  const files = names.flatMap((name) => (windows ? [`${name}.cmd`, `${name}.exe`] : [name]));
  return files.flatMap((file) => folders.map((folder) => join(folder, file))).find(existsSync);
}

const installedStamp = join(root, 'node_modules', '.installed-lock');

function lockHash() {
  return createHash('sha1')
    .update(readFileSync(join(root, 'package-lock.json')))
    .digest('hex');
}

export function markInstalled() {
  writeFileSync(installedStamp, lockHash());
}

/** Installs the locked dependencies unless this very lock file is already installed. */
export function installDependencies() {
  if (existsSync(installedStamp) && readFileSync(installedStamp, 'utf8') === lockHash()) return;
  // Under `npm install --global` or `npm pack --dry-run`, npm would inherit those flags.
  const here = ['--global=false', '--dry-run=false', '--prefix', root];
  run('npm', ['ci', '--ignore-scripts', '--include=dev', ...here]);
  markInstalled();
}

/** The browser that the editor tests drive. */
export function findBrowser() {
  const installed = [
    process.env.CHROME_PATH,
    '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
  ];
  return (
    installed.find((path) => path && existsSync(path)) ??
    findProgram('chromium', 'chromium-browser', 'google-chrome')
  );
}
