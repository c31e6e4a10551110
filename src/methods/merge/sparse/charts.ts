import { sum } from '../../../compute/numbers';
import type { BarChart } from '../../../protocol/charts';
import type { ExaminedTensor } from '../define';

/** The mean of a finding over tensors, by their size. A list is read for one expert. */
export function meanFinding(tensors: ExaminedTensor[], finding: string, expert?: number): number {
  const values = tensors.map(({ findings, members, elements }) => {
    const found = findings[finding];
    const value = Array.isArray(found) ? found[members.indexOf(expert ?? -1)] : found;
    return elements * Number(value ?? 0);
  });
  return sum(values) / (sum(tensors.map(({ elements }) => elements)) || 1);
}

export function barsByExpert(
  description: Pick<BarChart, 'title' | 'axis'>,
  tensors: ExaminedTensor[],
  finding: string,
  experts: string[],
): BarChart {
  return {
    kind: 'bars',
    ...description,
    format: 'percent',
    labels: experts,
    values: experts.map((_, expert) => meanFinding(tensors, finding, expert)),
    categorical: true,
  };
}
