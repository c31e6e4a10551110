// docs/results.md has a part for each kind of method. Each script writes its own.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { root } from '../scripts/project.mjs';

export const PAGE = join(root, 'docs', 'results.md');
export const HEADINGS = {
  merging: '# Results',
  learning: '# Merges that learn',
  quantization: '# Quantization',
  learnedQuantization: '# Quantization that learns',
  rework: '# Pruning, distilling and adapting',
  auto: '# Automatic choice',
};

export function markdownTable(header, rows) {
  return [header, header.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}

/** Takes new text for some of the parts, and keeps the others as they are. */
export async function writeParts(parts) {
  const text = existsSync(PAGE) ? readFileSync(PAGE, 'utf8') : '';
  const kept = text.split(new RegExp(`^(?=(?:${Object.values(HEADINGS).join('|')})$)`, 'm'));
  const whole = Object.entries(HEADINGS).map(
    ([name, heading]) => parts[name] ?? kept.find((part) => part.startsWith(`${heading}\n`)) ?? '',
  );
  const options = { ...(await resolveConfig(PAGE)), filepath: PAGE };
  writeFileSync(PAGE, await format(whole.join('\n'), options));
}

export const meanOf = (values) => values.reduce((total, value) => total + value, 0) / values.length;

export function meanAndDeviation(values, decimals) {
  const mean = meanOf(values);
  const squares = values.reduce((total, value) => total + (value - mean) ** 2, 0);
  const shown = Number(mean.toFixed(decimals)).toFixed(decimals).replace('-', '−');
  if (values.length < 2) return shown;
  return `${shown} ± ${Math.sqrt(squares / (values.length - 1)).toFixed(decimals)}`;
}
