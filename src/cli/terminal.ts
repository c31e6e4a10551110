// Results go to stdout, progress and warnings to stderr.
import { formatBytes, formatProgress } from '../protocol/format';
import type { Progress, ProgressListener } from '../protocol/progress';
import { formatLoss } from '../protocol/search';

const LOG_EVERY_MS = 5000;
const CLEAR_LINE = '\r\x1b[K';

/** Names come from files, and must not be able to drive the terminal. */
function printable(text: string): string {
  return text.replace(
    /[^\P{Cc}\n]/gu,
    (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

function clearProgress(): void {
  if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
}

export function print(text: string): void {
  clearProgress();
  process.stdout.write(`${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  clearProgress();
  process.stdout.write(`${JSON.stringify(value)}\n`);
}

export function complain(label: string, text: string): void {
  clearProgress();
  process.stderr.write(`${label}: ${printable(text)}\n`);
}

/** Redraws one line on a terminal, and adds a line now and then to a log. */
export function progressPrinter(): ProgressListener {
  let logged = Date.now();
  let announced = 0;
  return (progress: Progress) => {
    // A line for each candidate of a search, once it is measured.
    const measured = progress.search?.entries.filter(({ loss }) => loss !== undefined) ?? [];
    for (const { label, loss = 0, bytes = 0 } of measured.slice(announced))
      complain(label, `${formatLoss(loss)} points, ${formatBytes(bytes)}`);
    announced = measured.length;
    if (process.stderr.isTTY) {
      process.stderr.write(CLEAR_LINE + formatProgress(progress));
    } else if (Date.now() - logged >= LOG_EVERY_MS) {
      logged = Date.now();
      process.stderr.write(`${formatProgress(progress)}\n`);
    }
  };
}

/** Aligned columns. `align` has an "l" or an "r" for each. */
export function table(rows: string[][], align: string): string {
  const widths = [...align].map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column].length), 0),
  );
  const pad = (cell: string, column: number): string =>
    align[column] === 'r' ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

const BLOCKS = ' ▁▂▃▄▅▆▇█';

/** Counts on a logarithmic scale, so that a few outliers show beside the bulk. */
export function sparkline(counts: number[], width: number): string {
  const group = Math.ceil(counts.length / width);
  const heights = Array.from({ length: Math.ceil(counts.length / group) }, (_, bar) =>
    Math.log1p(counts.slice(bar * group, (bar + 1) * group).reduce((a, b) => a + b, 0)),
  );
  const tallest = Math.max(...heights) || 1;
  return heights
    .map((height) => BLOCKS[Math.ceil((height / tallest) * (BLOCKS.length - 1))])
    .join('');
}

export function paragraphs(...parts: (string | false | undefined)[]): string {
  return parts.filter(Boolean).join('\n\n');
}

export function bullets(notes: string[]): string {
  return notes.map((note) => `- ${note}`).join('\n');
}
