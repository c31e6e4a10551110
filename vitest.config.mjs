import { defineConfig } from 'vitest/config';
import { BINARY_MODULES } from './scripts/binaries.mjs';

const binaries = {
  name: 'binaries',
  resolveId: (id) => (BINARY_MODULES.has(id) ? `\0${id}` : undefined),
  load: (id) => (id.startsWith('\0') ? BINARY_MODULES.get(id.slice(1))?.() : undefined),
};

const patience = { testTimeout: 120_000, hookTimeout: 300_000 };

export default defineConfig({
  test: {
    projects: [
      {
        plugins: [binaries],
        test: {
          name: 'engine',
          include: ['test/**/*.test.ts'],
          exclude: ['test/editor/**'],
          ...patience,
        },
      },
      { test: { name: 'editor', include: ['test/editor/*.test.ts'], ...patience } },
    ],
  },
});
