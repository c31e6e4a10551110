// The leaderboard of a search and its front, while it runs and afterwards.
import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatBytes, formatDuration } from '../../src/protocol/format';
import type { Recipe } from '../../src/protocol/recipe';
import {
  describeSearch,
  formatLoss,
  frontChart,
  ranked,
  recipeOfEntry,
  type Search,
  type SearchEntry,
} from '../../src/protocol/search';
import { ChartCard } from '../charts/ChartCard';
import { host } from '../host';
import { Icon } from '../shared/controls';
import { Card, Failure } from '../shared/layout';
import './search.css';

const ICONS: Record<SearchEntry['status'], string> = {
  measured: 'blank',
  running: 'play',
  dropped: 'circle-slash',
  unfinished: 'watch',
  refused: 'circle-slash',
  presumed: 'book',
};

/** `actionsOf` is for an entry that has a model to make. */
export function Leaderboard({
  search,
  caption,
  actionsOf,
}: {
  search: Search;
  caption: string;
  actionsOf?(entry: SearchEntry): ComponentChildren;
}): VNode {
  const [front, leader] = [frontChart(search), search.entries[search.chosen ?? -1]];
  const isTimed = search.entries.some(({ seconds }) => seconds !== undefined);
  const entries = ranked(search);
  const isRunning = ({ status }: SearchEntry): boolean => status === 'running';
  const row = (entry: SearchEntry): VNode => {
    const { label, status, loss, bytes = 0, seconds = 0, reason = 'Running…' } = entry;
    return (
      <tr
        key={label}
        class={
          entry === leader
            ? 'leader'
            : loss === undefined && !isRunning(entry)
              ? 'muted'
              : undefined
        }
      >
        <td>
          <Icon name={entry === leader ? 'star-full' : ICONS[status]} /> {label}
        </td>
        {loss === undefined ? (
          <td colSpan={isTimed ? 3 : 2} class="reason">
            {reason}
          </td>
        ) : (
          <>
            <td>{formatLoss(loss, entry.margin)}</td>
            <td>{formatBytes(bytes)}</td>
            {isTimed && <td class="time">{formatDuration(seconds)}</td>}
          </>
        )}
        {actionsOf && <td class="row-actions">{entry.step && actionsOf(entry)}</td>}
      </tr>
    );
  };
  return (
    <div class="cards">
      <Card title="Leaderboard" caption={caption} wide>
        <table class="table leaderboard">
          <thead>
            <tr>
              <th>Candidate</th>
              <th title="The change in accuracy, or for a merge in PRR, on the validation examples">
                Points
              </th>
              <th title="With gzip, where only zeros make it smaller">Size</th>
              {isTimed && <th class="time">Time</th>}
              {actionsOf && <th aria-label="Actions" />}
            </tr>
          </thead>
          <tbody>
            {[...entries.filter(isRunning), ...entries.filter((entry) => !isRunning(entry))].map(
              row,
            )}
          </tbody>
        </table>
      </Card>
      {front && <ChartCard chart={front} />}
    </div>
  );
}

/** `recipe` is the one that the result records. */
export function SearchView({ search, recipe }: { search: Search; recipe: Recipe }): VNode {
  const [error, setError] = useState<unknown>();
  const action = (
    request: 'openCandidate' | 'saveCandidate',
    text: string,
    { step, method, label }: SearchEntry,
  ): VNode => (
    <button
      class="link"
      aria-label={`${text}: ${label}`}
      onClick={() => {
        setError(undefined);
        if (step)
          host
            .request(request, {
              recipe: JSON.stringify(recipeOfEntry(recipe, search, step)),
              name: method,
            })
            .catch(setError);
      }}
    >
      {text}
    </button>
  );
  return (
    <>
      {error !== undefined && <Failure error={error} />}
      <Leaderboard
        search={search}
        caption={`${describeSearch(search)} Opening one makes it again, as a new output.`}
        actionsOf={(entry) => [
          action('openCandidate', 'Open', entry),
          action('saveCandidate', 'Save recipe…', entry),
        ]}
      />
    </>
  );
}
