import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';
import { BINARY_MODULES } from './scripts/binaries.mjs';

const binaries = {
  name: 'binaries',
  resolveId: (id) => (BINARY_MODULES.has(id) ? `\0${id}` : undefined),
  load: (id) => (id.startsWith('\0') ? BINARY_MODULES.get(id.slice(1))?.() : undefined),
};

/** Started last, one of these would run on alone while the other cores idle. */
const SLOWEST = [
  'editor/reworkMethods',
  'editor/learned',
  'editor/learnedQuantization',
  'editor/rework',
  'editor/plan',
  'editor/hardCases',
  'editor/accuracy',
  'learned/families',
  'learnedQuantization/jobs',
  'doors/install',
];

/** The rest go by their last run's time, or by size where there was none. */
class SlowestFirst extends BaseSequencer {
  async sort(files) {
    const slowest = SLOWEST.flatMap((name) =>
      files.filter(({ moduleId }) => moduleId.endsWith(`/test/${name}.test.ts`)),
    );
    return [...new Set([...slowest, ...(await super.sort(files))])];
  }
}

const shared = {
  testTimeout: 120_000,
  hookTimeout: 300_000,
  globalSetup: 'test/support/globalSetup.ts',
  setupFiles: 'test/support/setup.ts',
};

export default defineConfig({
  test: {
    // A process for each file would load and compile the engine a hundred times.
    isolate: false,
    poolOptions: { forks: { isolate: false } },
    sequence: { sequencer: SlowestFirst },
    projects: [
      {
        plugins: [binaries],
        test: {
          name: 'engine',
          include: ['test/**/*.test.ts'],
          exclude: ['test/editor/**'],
          ...shared,
        },
      },
      {
        plugins: [binaries],
        test: { name: 'editor', include: ['test/editor/*.test.ts'], ...shared },
      },
    ],
  },
});
