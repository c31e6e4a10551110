import { forecastSolves, type Forecast } from '../../methods/merge/matrix/forecast';
import { membersOf } from './lineup';
import type { MergePlan } from './plan';

/** From shapes alone: notes on the time that a matrix method needs, or an error on the memory. */
export function forecastOf({
  method,
  parameters,
  byTensor,
  lineup,
}: Pick<MergePlan, 'method' | 'parameters' | 'byTensor' | 'lineup'>): Forecast {
  return forecastSolves(
    method,
    lineup.merged
      .filter((merged) => !merged.averaged && membersOf(merged).length > 0)
      .map((merged) => ({
        tensor: merged.target,
        experts: membersOf(merged).length,
        parameters: byTensor?.get(merged) ?? parameters,
      })),
  );
}
