// Tells what matching rows by token did.
import type { HeatmapChart } from '../../../protocol/charts';
import { formatList, plural } from '../../../protocol/format';
import { ORIGINS, type Member, type RowOrigins, type TokenRule } from './origins';
import type { Tokenizer, TokenTable } from './read';
import { kindOf } from './tokens';

function listed(tokens: string[]): string {
  return `${plural(tokens.length, 'token')} (${formatList(tokens.map((token) => JSON.stringify(token)))})`;
}

export function originsChart(members: Member[], origins: RowOrigins[]): HeatmapChart {
  return {
    kind: 'heatmap',
    title: 'Where the token rows come from',
    caption:
      'Own rows keep their place and moved ones get another. Borrowed, averaged and zero rows stand in for tokens that a model lacks.',
    format: 'number',
    rowAxis: 'Model',
    columnAxis: 'Origin',
    rows: members.map(({ model }) => model.label),
    columns: [...ORIGINS],
    cells: origins.map(({ counts }) => ORIGINS.map((origin) => ({ value: counts[origin] }))),
    domain: [0, members[0].rowOf.length],
  };
}

export function describeTokens(
  members: Member[],
  source: Tokenizer,
  { ids, pieces }: TokenTable,
  rules: Map<number, TokenRule>,
): { notes: string[]; warnings: string[] } {
  const [notes, warnings]: string[][] = [[], []];
  for (const { model, tokenizer, rows } of members) {
    const own = [...tokenizer.ids];
    const rowless = own.filter(([, id]) => id >= rows).map(([token]) => token);
    const lost = own.filter(([token, id]) => id < rows && !ids.has(token)).map(([token]) => token);
    if (rowless.length > 0)
      warnings.push(`${model.label} has no rows for ${listed(rowless)} of its tokenizer.`);
    if (lost.length > 0) notes.push(`The output leaves out ${listed(lost)} of ${model.label}.`);
    if (kindOf(tokenizer) !== kindOf(source)) {
      warnings.push(
        `The tokenizer of ${model.label} is ${kindOf(tokenizer)}, and the output's is ${kindOf(source)}. Only tokens that both spell alike are matched.`,
      );
    }
  }
  const fresh = [...pieces.keys()].filter((token) => !source.ids.has(token));
  if (fresh.length > 0)
    notes.push(
      `Text is split as by ${source.place.label}, except where the others' ${listed(fresh)} apply.`,
    );
  const unknown = [...ids]
    .filter(([, id]) => !rules.has(id) && members.every(({ rowOf }) => rowOf[id] < 0))
    .map(([token]) => token);
  if (unknown.length > 0) {
    warnings.push(
      `No merged model has a row for ${listed(unknown)}, so those rows are zero. Give them a source under tokenizer.tokens.`,
    );
  }
  return { notes, warnings };
}
