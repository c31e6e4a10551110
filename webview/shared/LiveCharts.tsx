// What a job that learns shows while it runs.
import type { VNode } from 'preact';
import type { Progress } from '../../src/protocol/progress';
import { ChartCard } from '../charts/ChartCard';
import { Leaderboard } from '../search/SearchView';

export type Live = Pick<Progress, 'curve' | 'images' | 'search'>;

/** The last curve stays between two stages, so that the page does not jump. Undefined once the job has ended. */
export function following(
  last: Live | undefined,
  progress: Progress | undefined,
): Live | undefined {
  return (
    progress && {
      curve: progress.curve ?? last?.curve,
      images: progress.images ?? last?.images,
      search: progress.search,
    }
  );
}

export function LiveCharts({ live }: { live?: Live }): VNode | null {
  if (live?.search)
    return <Leaderboard search={live.search} caption={`Goal: ${live.search.goal}.`} />;
  if (!live?.curve) return null;
  return (
    <div class="cards">
      <ChartCard chart={{ ...live.curve, caption: 'The loss of what is being trained now.' }} />
      {live.images && <ChartCard chart={live.images} />}
    </div>
  );
}
