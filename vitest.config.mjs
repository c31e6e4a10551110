import { defineConfig } from 'vitest/config';
import { KERNELS_MODULE, kernelsModuleSource } from './scripts/kernels.mjs';

const kernels = {
  name: 'kernels',
  resolveId: (id) => (id === KERNELS_MODULE ? `\0${id}` : undefined),
  load: (id) => (id === `\0${KERNELS_MODULE}` ? kernelsModuleSource() : undefined),
};

const patience = { testTimeout: 120_000, hookTimeout: 300_000 };

export default defineConfig({
  test: {
    projects: [
      {
        plugins: [kernels],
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
