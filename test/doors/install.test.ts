// The CLI as npm packs it, installed outside the checkout.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root, scratch } from '../support/scratch';

test('the tarball installs with no registry, and runs the sample', () => {
  const home = scratch();
  const run = (command, args, cwd = home) =>
    execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });
  // The build is there already, and other tests are running it.
  const [{ filename }] = JSON.parse(
    run('npm', ['pack', '--ignore-scripts', '--json', '--pack-destination', home], root),
  );
  run('npm', ['install', '--global', '--offline', '--prefix', home, join(home, filename)]);
  const weightsmith = join(home, 'bin', 'weightsmith');
  run(weightsmith, ['sample', 'sample']);
  const { accuracy } = JSON.parse(
    run(weightsmith, ['run', 'sample/merge.yaml', '--out', 'merged', '--json']),
  );
  expect(accuracy.tasks.map(({ name }) => name)).toEqual(['faded', 'flipped', 'noisy']);
  expect(accuracy.prr).toBeGreaterThan(0.7);
  expect(
    existsSync(join(home, 'lib', 'node_modules', 'weightsmith', 'dist', 'THIRD_PARTY_NOTICES.md')),
  ).toBe(true);
  expect(() => run(weightsmith, ['sample', 'sample'])).toThrow(/not empty/);
});
