import { formatBytes, formatDuration } from '../protocol/format';
import { describeSearch, formatLoss, ranked, type Search } from '../protocol/search';
import { paragraphs, table } from './terminal';

export function renderSearch(search: Search): string {
  const rows = ranked(search).map((entry) => {
    const { label, loss, bytes, seconds, reason = '' } = entry;
    const name = `${entry === search.entries[search.chosen ?? -1] ? '*' : ' '} ${label}`;
    return loss === undefined
      ? [name, '', '', '', reason]
      : [
          name,
          formatLoss(loss, entry.margin),
          formatBytes(bytes ?? 0),
          formatDuration(seconds ?? 0),
          '',
        ];
  });
  return paragraphs(
    describeSearch(search),
    table([['  Candidate', 'Points', 'Size', 'Time', ''], ...rows], 'lrrrl'),
  );
}
