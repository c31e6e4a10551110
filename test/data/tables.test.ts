import { describe, expect, it } from 'vitest';
import { refusal } from '../support/engine';
import { contentsOf, jsonLines, labelsOf, openText, textTarget } from './targets';

const rows = [
  { text: 'Café “naïve” – good, but; 12 €', label: 1 },
  { text: 'The film isn\'t "good"', label: 0 },
  { text: 'unforgettable', label: 1 },
];
const quoted = (text) => `"${text.replaceAll('"', '""')}"`;
const body = (cells) =>
  rows.map(({ text, label }, index) => cells(quoted(text), label, index)).join('\n');
const plain = body((text, label) => `${text},${label}`);
const csv = `text,label\n${plain}\n`;
const WINDOWS_1252 = { '“': 0x93, '”': 0x94, '–': 0x96, '€': 0x80 };

describe('a table as people save it', () => {
  it.each([
    ['CSV', 'a.csv', csv],
    ['a byte order mark and CRLF', 'a.csv', `\ufeff${csv.replaceAll('\n', '\r\n')}`],
    [
      "Excel's Unicode text",
      'a.txt',
      Buffer.from(`\ufefftext\tlabel\r\n${body((text, label) => `${text}\t${label}`)}`, 'utf16le'),
    ],
    [
      'Windows-1252',
      'a.csv',
      Buffer.from([...csv].map((char) => WINDOWS_1252[char] ?? char.charCodeAt(0))),
    ],
    [
      'semicolons and decimal commas',
      'a.csv',
      `text;label\n${body((text, label) => `${text};${label},0`)}`,
    ],
    [
      'a declared delimiter',
      'a.csv',
      `sep=|\ntext|label\n${body((text, label) => `${text}|${label}`)}`,
    ],
    ['empty rows', 'a.csv', `\n${csv.replaceAll('\n', '\n,\n\n')}`],
    ['a title that is also a column name', 'a.csv', `Review,\nExported on Monday\n\n${csv}`],
    [
      'header case and stray spaces',
      'a.csv',
      ` Text , LABEL \n${body((text, label) => ` ${text} , ${label} `)}`,
    ],
    [
      "pandas' index",
      'a.csv',
      `,sentence,sentiment\n${body((text, label, index) => `${index},${text},${label}.0`)}`,
    ],
    ['names we do not know', 'a.csv', `urteil,satz\n${body((text, label) => `${label},${text}`)}`],
    ['exponents', 'a.csv', `text,label\n${body((text, label) => `${text},${label}.000e+00`)}`],
    ['no header', 'a.csv', plain],
    [
      'TSV with no quoting',
      'a.tsv',
      `sentence\tlabel\n${rows.map(({ text, label }) => `${text}\t${label}`).join('\n')}`,
    ],
    [
      'class names',
      'a.csv',
      `text,label\n${body((text, label) => `${text},${['negative', 'Positive'][label]}`)}`,
    ],
    ['a JSON list', 'a.jsonl', JSON.stringify(rows, null, 2)],
    ['a list in a JSON object', 'a.json', JSON.stringify({ version: 1, data: rows })],
  ])('reads the same with %s', async (_, name, contents) => {
    const clean = await contentsOf(await openText('clean.jsonl', jsonLines(rows)));
    const dataset = await openText(name, contents);
    expect(await contentsOf(dataset)).toEqual(clean);
    expect(rows.map((_, index) => dataset.describe(index))).toEqual(rows.map(({ text }) => text));
    expect(clean.labels).toEqual([[1], [0], [1]]);
  });

  it('keeps rows apart in a TSV file whose quotes happen to pair up', async () => {
    expect(await labelsOf(openText('a.tsv', 'text\tlabel\n"good\t1\nfilm"\t0\n'))).toEqual([1, 0]);
  });

  it('takes the columns that it is told to', async () => {
    const dataset = await openText('a.csv', 'text,label,Other text,mine\na,0,b,1', textTarget(), {
      text_column: 'other_text',
      text_pair_column: 'text',
      label_column: 'mine',
    });
    expect([dataset.describe(0), await labelsOf(dataset)]).toEqual(['b | a', [1]]);
    expect(await refusal(openText('a.csv', csv, textTarget(), { label_column: 'stars' }))).toMatch(
      /no column "stars".*"text", "label"/,
    );
  });

  it.each([
    [
      'a.csv',
      'text,label\n"two\nlines",1\n\nfilm,2',
      /Line 5 has the label "2".*0 to 1.*NEGATIVE, POSITIVE/,
    ],
    ['a.csv', 'text,label\ngood,1\nfilm,', /Line 3 has no label/],
    ['a.csv', 'text,label\ngood,1\ngood, but,0', /Line 3 has 3 cells/],
    ['a.csv', 'text,label\ngood,1\n"film,0\n"good",1', /Line 3 has a quote/],
    ['a.csv', 'text,label,Label\ngood,1,0', /two columns named "label"/],
    ['a.csv', 'text,label\n', /no examples/],
    ['a.jsonl', '{"text":"good"}\n\n{"text":', /Line 3 is not valid JSON/],
    ['a.jsonl', '{"text":"good"}\n{"txt":"film"}', /Line 2 has no text in "text"/],
    ['a.jsonl', '{"text":"good","label":0.5}', /Line 1 has the label "0.5"/],
    ['a.txt', 'some\nbinary\0', /Line 2 has a zero byte/],
    ['a.txt', Buffer.from('caf\xc3\xa9\ncaf\xe9', 'latin1'), /Line 2 is not valid UTF-8/],
    ['a.txt', Buffer.from('good\n\xf4\xe8\xeb\xfc\xec', 'latin1'), /Line 2 is not valid UTF-8/],
    ['a.csv', 'text,label\n,1\n,0', /"text" is empty in every row/],
    ['a.txt', '', /no examples/],
    ['a.parquet', 'PAR1', /Parquet/],
  ])('is refused with the cause: %s %j', async (name, contents, message) => {
    expect(await refusal(openText(name, contents))).toMatch(message);
  });
});

describe('labels', () => {
  const read = (labels, names) =>
    labelsOf(
      openText(
        'a.jsonl',
        jsonLines(labels.map((label) => ({ text: 'good', label }))),
        textTarget({ config: { id2label: { ...names } } }),
      ),
    );

  it('are absent where all are -1 or empty', async () => {
    expect(await read([-1, '', null], ['no', 'yes'])).toBeUndefined();
    expect(await refusal(read([0, -1], ['no', 'yes']))).toMatch(/Line 2 has the label "-1"/);
  });

  it('are names where the model has numbers for names and all of them are', async () => {
    expect(await read([3, 1], ['1', '2', '3'])).toEqual([2, 0]);
    expect(await read([0, 1], ['1', '2', '3'])).toEqual([0, 1]);
    expect(await read([1, -1], ['-1', '1'])).toEqual([1, 0]);
  });

  it('match loosely, but never a name that two classes share', async () => {
    const names = ['tench, Tinca tinca', 'ankle-boot', 'crane', 'crane'];
    expect(await read(['Ankle boot', 'tench'], names)).toEqual([1, 0]);
    expect(await refusal(read(['crane'], names))).toMatch(/"crane"/);
  });
});
