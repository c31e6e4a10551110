// What a merge by a matrix method will take, before it starts.
import { machineMemory } from '../../../compute/machine';
import { formatBytes, formatDuration, plural } from '../../../protocol/format';
import type { ResolvedParameters } from '../../parameters';
import type { MergeMethod } from '../define';
import { checkMemory } from './cost';
import type { PlacedShape } from './layers';
import { isMatrixMethod } from './pipeline';

/** Measured over whole merges. Fixed, so that a report is the same on every machine. */
const MULTIPLICATIONS_PER_SECOND = 15e9;
const SHORTEST_NOTED_SECONDS = 10;

export interface PlannedSolve {
  tensor: PlacedShape;
  experts: number;
  parameters: ResolvedParameters;
}

export interface Forecast {
  /** What is solved, if not everything is. */
  scope?: string;
  /** Time and memory, for a large model. */
  cost?: string;
  /** The time in that. */
  seconds?: number;
}

/** Refuses a matrix that cannot fit in memory. */
export function forecastSolves(
  method: MergeMethod,
  planned: PlannedSolve[],
  memory = machineMemory(),
): Forecast {
  if (!isMatrixMethod(method)) return {};
  let [solved, seconds, bytes] = [0, 0, 0];
  for (const { tensor, experts, parameters } of planned) {
    const cost = method.costOf(tensor, experts, parameters);
    if (!cost) continue;
    checkMemory(tensor, cost, memory);
    solved++;
    seconds += cost.multiplications / MULTIPLICATIONS_PER_SECOND;
    bytes = Math.max(bytes, cost.bytes);
  }
  const matrices = plural(solved, 'matrix', 'matrices');
  const forecast: Forecast = {};
  if (solved < planned.length)
    forecast.scope = `${method.title} solves ${matrices}, and gives the mean of the changes to ${plural(planned.length - solved, 'other tensor')}.`;
  if (seconds < SHORTEST_NOTED_SECONDS) return forecast;
  forecast.seconds = seconds;
  forecast.cost = `Solving ${matrices} takes roughly ${formatDuration(seconds)} on two cores, and ${formatBytes(bytes)} of memory.`;
  return forecast;
}
