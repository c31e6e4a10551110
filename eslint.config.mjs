import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Top to bottom. A folder may import from its own row and from the rows below it. */
const LAYERS = [
  ['cli', 'worker'],
  ['jobs'],
  ['methods'],
  ['analysis', 'evaluate', 'train'],
  ['graph', 'data'],
  ['checkpoint'],
  ['compute'],
  ['protocol'],
];

function forbid(files, folders, { allowEditorApi = false } = {}) {
  const upward = `^(\\.\\./)+(src/)?(${folders.join('|')})(/|$)`;
  const message = 'Imports point down the layers only; see docs/architecture.md.';
  return {
    files: [files],
    rules: {
      'no-restricted-imports': [
        'error',
        { paths: allowEditorApi ? [] : ['vscode'], patterns: [{ regex: upward, message }] },
      ],
      'no-restricted-syntax': [
        'error',
        {
          selector: `ImportExpression[source.value=/${upward.replaceAll('/', '\\u002F')}/]`,
          message,
        },
      ],
    },
  };
}

const engine = LAYERS.flat().filter((folder) => folder !== 'protocol');

export default typescript.config(
  { ignores: ['dist', '.cache'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts', 'webview/**/*.{ts,tsx}'],
    ignores: ['src/compute/assembly/**'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      // It takes every method of a plain object for one that needs `this`.
      '@typescript-eslint/unbound-method': 'off',
      eqeqeq: 'error',
    },
  },
  ...LAYERS.flatMap((row, index) =>
    row.map((folder) =>
      forbid(`src/${folder}/**`, ['webview', 'extension', ...LAYERS.slice(0, index).flat()]),
    ),
  ),
  // The extension host does no numerics: it reaches the engine only through the worker.
  forbid('src/extension/**', ['webview', ...engine], { allowEditorApi: true }),
  forbid('webview/**', ['extension', ...engine]),
);
