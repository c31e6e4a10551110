// docs/results.md has a part for merging and one for quantization. Each script writes its own.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { root } from '../scripts/project.mjs';

export const PAGE = join(root, 'docs', 'results.md');
export const QUANTIZATION_HEADING = '# Quantization';

export function markdownTable(header, rows) {
  return [header, header.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}

/** Takes new text for `merging` or `quantization`, and keeps the other as it is. */
export async function writeParts(parts) {
  const text = existsSync(PAGE) ? readFileSync(PAGE, 'utf8') : '';
  const [before, after = ''] = text.split(new RegExp(`^(?=${QUANTIZATION_HEADING}$)`, 'm'));
  const { merging = before, quantization = after } = parts;
  const options = { ...(await resolveConfig(PAGE)), filepath: PAGE };
  writeFileSync(PAGE, await format(`${merging}\n${quantization}`, options));
}
