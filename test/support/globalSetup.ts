// One temporary folder for the whole run, since a helper's files serve every test file of its process.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function setup(project) {
  const top = realpathSync(mkdtempSync(join(tmpdir(), 'weightsmith-test-')));
  project.provide('scratch', top);
  return () => rmSync(top, { recursive: true, force: true });
}
