// Which columns hold the text and the labels.
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import { areLabels } from '../labels';
import type { DataOptions, Reading } from '../types';
import type { Table } from './types';

// Names as `columnKey` spells them, the likeliest first.
const PAIRS = [
  ['sentence1', 'sentence2'],
  ['premise', 'hypothesis'],
  ['question1', 'question2'],
  ['text1', 'text2'],
  ['texta', 'textb'],
  ['sentencea', 'sentenceb'],
  ['text', 'textpair'],
  ['question', 'sentence'],
  ['question', 'passage'],
];
const TEXTS =
  'text sentence content review tweet comment document body message question prompt input'.split(
    ' ',
  );
const WORDS = ['tokens', 'words'];
const LABELS = 'label labels goldlabel target class category sentiment coarselabel intent y'.split(
  ' ',
);
const TAGS = ['nertags', 'tags', 'ner', 'labels', 'label', 'postags', 'upos'];
const KNOWN = new Set([...PAIRS.flat(), ...TEXTS, ...WORDS, ...LABELS, ...TAGS]);
const ROW_NUMBERS = /^(|id|idx|index|row|no|unnamed:0)$/;
/** As a setting, says that there is no such column. */
const NONE = 'none';

export interface Columns {
  text: number;
  pair?: number;
  label?: number;
}

export function columnKey(name: string): string {
  return name
    .normalize()
    .toLowerCase()
    .replace(/[\s_-]+/g, '');
}

export function isKnownColumn(name: string, options: DataOptions): boolean {
  const key = columnKey(name);
  const given = [options.text_column, options.text_pair_column, options.label_column];
  return (
    KNOWN.has(key) || given.some((other) => other && columnKey(other) === key && !/^\d+$/.test(key))
  );
}

function amountOfText(cell: unknown): number {
  if (Array.isArray(cell)) return cell.filter((item) => typeof item === 'string').join(' ').length;
  return typeof cell === 'string' && /\p{L}/u.test(cell) ? cell.length : 0;
}

export function chooseColumns(
  { path, target, options, notes }: Reading,
  { columns, rows }: Table,
): Columns {
  const keys = columns.map(columnKey);
  const listed = formatList(
    columns.map((name) => `"${name}"`),
    12,
  );
  const taken = new Set<number | undefined>();
  const find = (names: string[]): number | undefined => {
    const index = names.map((name) => keys.indexOf(name)).find((at) => at >= 0 && !taken.has(at));
    if (index !== undefined && keys.lastIndexOf(keys[index]) !== index)
      throw new InputError(
        path,
        `It has two columns named "${columns[index]}".`,
        'Rename one of them.',
      );
    taken.add(index);
    return index;
  };
  const given = (option: Exclude<keyof DataOptions, 'max_length'>): number | undefined => {
    const name = options[option];
    if (name === undefined) return undefined;
    const index = find([columnKey(name)]);
    if (index !== undefined || (name === NONE && option !== 'text_column')) return index;
    const problem = keys.includes(columnKey(name))
      ? `The column "${name}" is named for two things.`
      : `It has no column "${name}".`;
    throw new InputError(path, problem, `Set ${option} to another of ${listed}.`);
  };
  const others = (): number[] =>
    [...keys.keys()].filter((at) => !taken.has(at) && !ROW_NUMBERS.test(keys[at]));
  const byTokens = target.task === 'token_classification';
  const usesLabels = byTokens || target.task === 'classification';

  let [text, pair, label] = [
    given('text_column'),
    given('text_pair_column'),
    given('label_column'),
  ];
  if (
    text === undefined &&
    options.text_pair_column === undefined &&
    !byTokens &&
    target.task !== 'language_model'
  ) {
    const names = PAIRS.find((both) =>
      both.every((name) => keys.includes(name) && !taken.has(keys.indexOf(name))),
    );
    if (names) [text, pair] = names.map((name) => find([name]));
  }
  text ??= find(byTokens ? [...WORDS, ...TEXTS] : [...TEXTS, ...WORDS]);
  if (options.label_column === undefined) label = find(byTokens ? TAGS : LABELS);
  if (text === undefined) {
    const sizes = others().map((at) =>
      rows.slice(0, 200).reduce((sum, { cells }) => sum + amountOfText(cells[at]), 0),
    );
    const most = Math.max(0, ...sizes);
    if (most === 0)
      throw new InputError(
        path,
        `None of its columns (${listed}) holds text.`,
        'Name one with text_column. Numbers go in an .npz or .safetensors file.',
      );
    taken.add((text = others()[sizes.indexOf(most)]));
  }
  if (label === undefined && options.label_column === undefined && usesLabels) {
    const fitting = others().filter((at) =>
      areLabels(
        target,
        rows.flatMap(({ cells }) => cells[at]),
      ),
    );
    if (fitting.length === 1) label = fitting[0];
    else if (others().length > 0)
      notes.push(`No column of ${listed} is clearly the label. Name one with label_column.`);
  }
  if (!usesLabels) label = undefined;

  const isObvious =
    keys[text] === 'text' && pair === undefined && (label === undefined || keys[label] === 'label');
  if (!isObvious && columns.length > 1) {
    const texts = [text, pair]
      .flatMap((at) => (at === undefined ? [] : `"${columns[at]}"`))
      .join(' and ');
    notes.push(
      `The text is from column ${texts}${label === undefined ? '' : `, the labels from "${columns[label]}"`}.`,
    );
  }
  return { text, pair, label };
}
