// Writes docs/methods.md from the methods' declarations. With --check, fails if it is out of date.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cliPath, root, runNode } from './project.mjs';

const checking = process.argv.includes('--check');
if (!checking) runNode('scripts/build.mjs');
const { format, resolveConfig } = await import('prettier');
const { buildSync } = await import('esbuild');

function importSource(path) {
  const options = { entryPoints: [join(root, path)], bundle: true, format: 'esm', write: false };
  return import(
    `data:text/javascript,${encodeURIComponent(buildSync(options).outputFiles[0].text)}`
  );
}

function expertCount({ min, max }) {
  return `${min === max ? 'exactly' : 'at least'} ${min} ${min === 1 ? 'expert' : 'experts'}`;
}

function parameterTable(specs) {
  const rows = specs.map(({ name, default: value, help, choices, perExpert }) => {
    const details = [
      help,
      choices && `One of ${choices.map((choice) => `\`${choice}\``).join(', ')}.`,
      perExpert && 'May differ per expert.',
    ];
    return `| \`${name}\` | ${value === undefined ? '' : `\`${value}\``} | ${details.filter(Boolean).join(' ')} |`;
  });
  return ['| Parameter | Default | Meaning |', '| --- | --- | --- |', ...rows].join('\n');
}

function section({ id, title, purpose, citation, needs, parameters }) {
  const needed = [
    needs.base && 'a base',
    needs.experts && expertCount(needs.experts),
    needs.fisher && 'Fisher values',
    needs.data && (needs.labels ? 'labelled data' : 'data'),
  ]
    .filter(Boolean)
    .join(' and ');
  const facts = [purpose, needed && `Needs ${needed}.`].filter(Boolean).join(' ');
  return [
    `## \`${id}\`: ${title}`,
    facts,
    citation && `Source: ${citation}.`,
    parameters.length > 0 && parameterTable(parameters),
  ];
}

const methods = JSON.parse(
  execFileSync(process.execPath, [cliPath, 'methods', '--json'], { encoding: 'utf8' }),
);
const parts = [
  '# Methods',
  'Written by `npm run docs` from the declarations in `src/methods`. [Merging](merging.md), [Quantizing](quantizing.md) and [Pruning and distilling](pruning.md) give the exact rules.',
  ...Object.entries({
    merge: 'Every merge',
    quantize: 'Every quantization',
    'prune|distill|adapt': 'Every pruning, distillation and adaptation',
  }).flatMap(([kind, heading]) => {
    const ofKind = methods.filter(
      (method) => method.id !== 'auto' && kind.split('|').includes(method.kind),
    );
    return [...ofKind.flatMap(section), `## ${heading}`, parameterTable(ofKind[0].options)];
  }),
  ...methods
    .filter(({ id }) => id === 'auto')
    .flatMap(({ kind, parameters }) => [`## \`auto\`, to ${kind}`, parameterTable(parameters)]),
  '## `extract-lora`',
  parameterTable((await importSource('src/protocol/lora.ts')).EXTRACTION_PARAMETERS),
  '## `route`',
  parameterTable((await importSource('src/jobs/running/options.ts')).ROUTE_OPTIONS),
  '## `experts`',
  parameterTable((await importSource('src/protocol/experts.ts')).EXPERT_PARAMETERS),
];
const path = join(root, 'docs', 'methods.md');
const text = await format(parts.filter(Boolean).join('\n\n'), {
  ...(await resolveConfig(path)),
  filepath: path,
});
if (!checking) writeFileSync(path, text);
else if (readFileSync(path, 'utf8') !== text) {
  console.error('docs/methods.md is out of date. Run "npm run docs".');
  process.exit(1);
}
