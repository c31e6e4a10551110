// Tells when the files behind a panel have changed. It polls, since models often lie outside the
// workspace or on network drives, from where no events come.
import { readdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

const LOOK_EVERY_MS = 1000;
const PATH_KEYS = new Set([
  'path',
  'a',
  'b',
  'base',
  'model',
  'fisher',
  'data',
  'test_data',
  'against',
]);
const OF_A_MODEL = /\.(safetensors|onnx)|config\.json$/i;
const MOST_FILES = 500;

/** The paths in a request, at any depth. */
export function pathsIn(value: unknown, key = ''): string[] {
  if (typeof value === 'string') return PATH_KEYS.has(key) ? [value] : [];
  if (Array.isArray(value)) return value.flatMap((item) => pathsIn(item, key));
  return Object.entries(value ?? {}).flatMap(([inner, item]) => pathsIn(item, inner));
}

async function filesBehind(path: string): Promise<string[]> {
  const stats = await stat(path).catch(() => undefined);
  // MODEL+ADAPTER, where both are absolute.
  const parts = path.split(/\+(?=\/|[a-z]:\\|\\\\)/i);
  if (!stats && parts.length > 1) return (await Promise.all(parts.map(filesBehind))).flat();
  const folder = stats?.isDirectory() ? path : dirname(path);
  if (folder === path || path.endsWith('.index.json')) {
    const names = (await readdir(folder).catch(() => [])).filter((name) => OF_A_MODEL.test(name));
    return names.slice(0, MOST_FILES).map((name) => join(folder, name));
  }
  const configs = ['config.json', 'adapter_config.json'].map((name) => join(folder, name));
  return OF_A_MODEL.test(path) ? [path, `${path}.data`, `${path}_data`, ...configs] : [path];
}

async function stampOf(path: string): Promise<string> {
  const stamps = (await filesBehind(path)).map((file) =>
    stat(file).then(
      ({ size, mtimeMs, ino }) => `${file}:${size}:${mtimeMs}:${ino}`,
      () => '',
    ),
  );
  return (await Promise.all(stamps)).join();
}

export class FileChanges {
  /** By path: the files as the panel saw them, and as they were at the last look. */
  private readonly stamps = new Map<string, Promise<{ shown: string; last: string }>>();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly isWanted: () => boolean,
    private readonly onChange: (paths: string[]) => void,
  ) {
    this.schedule();
  }

  async watch(paths: string[]): Promise<void> {
    for (const path of paths.filter((each) => !this.stamps.has(each)))
      this.stamps.set(
        path,
        stampOf(path).then((stamp) => ({ shown: stamp, last: stamp })),
      );
    await Promise.all(paths.flatMap((path) => this.stamps.get(path) ?? []));
  }

  dispose(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  /** A file that is still being written counts once it has stayed the same between two looks. */
  async look(): Promise<void> {
    const changed: string[] = [];
    for (const [path, known] of [...this.stamps]) {
      const [stamps, now] = [await known, await stampOf(path)];
      if (now !== stamps.shown && now === stamps.last) {
        changed.push(path);
        stamps.shown = now;
      }
      stamps.last = now;
    }
    if (changed.length > 0) this.onChange(changed);
  }

  private schedule(): void {
    const next = (): void => void (this.timer && this.schedule());
    this.timer = setTimeout(
      () => (this.isWanted() ? void this.look().finally(next) : next()),
      LOOK_EVERY_MS,
    );
  }
}
