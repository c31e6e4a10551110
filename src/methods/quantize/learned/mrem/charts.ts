import type { Value } from '../../../../graph/types';
import type { CurveChart } from '../../../../protocol/charts';
import { relativeGap, Walk } from '../reconstruction';
import { type Classroom } from './pupil';

const BATCHES_MEASURED = 4;

export async function errorsByDepth(
  { draft, batches }: Classroom,
  states: Value[],
): Promise<number[]> {
  const some = batches.slice(0, BATCHES_MEASURED);
  const ours = await new Walk(draft, 'quantized', some).peek(states);
  const theirs = await new Walk(draft, 'float', some).peek(states);
  return states.map((state) => relativeGap(some, state, ours, theirs));
}

export function depthChart(errors: Record<string, number[]>, ends: number[]): CurveChart {
  const last = Object.values(errors).at(-1) ?? [];
  return {
    kind: 'curve',
    title: 'Error of the hidden states',
    caption: 'On the first examples that were learned from.',
    x: { label: 'Transformer layer', format: 'number' },
    y: { label: 'Relative error', format: 'percent' },
    series: [
      ...Object.entries(errors).map(([label, each]) => ({
        label,
        points: each.map((error, at): [number, number] => [at + 1, error]),
      })),
      ...(ends.length > 0
        ? [
            {
              label: 'End of a module',
              style: 'points' as const,
              points: ends.map((at): [number, number] => [at + 1, last[at]]),
            },
          ]
        : []),
    ],
  };
}
