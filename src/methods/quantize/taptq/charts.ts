// What the report shows of the search and of the corrections.
import { withoutCommonPrefix } from '../../../analysis/modules';
import type { BarChart, CurveChart } from '../../../protocol/charts';
import type { TaptqParameters } from './parameters';
import type { Trace } from './steps';
import { reachOf } from './ternary';

export function searchChart({ subject, scores, chosen }: Trace): CurveChart {
  const pointsOf = (candidates: number[]): [number, number, string][] =>
    candidates.map((at) => [reachOf(at), scores.get(at) ?? 0, `Candidate ${at}`]);
  const probed = { label: 'Probed', points: pointsOf([...scores.keys()].sort((a, b) => a - b)) };
  const outcome = chosen === undefined ? ' None beat the step that it began with.' : '';
  return {
    kind: 'curve',
    title: `Search for the step of ${subject}`,
    caption: `The first round scored ${scores.size} candidates. Sim is the layer's squared output error, negated.${outcome}`,
    x: { label: 'Reach of the grid, of the largest magnitude', format: 'percent' },
    y: { label: 'Sim', format: 'number' },
    series:
      chosen === undefined
        ? [probed]
        : [probed, { label: 'Best', points: pointsOf([chosen]), style: 'points' }],
  };
}

/** What became of one module. */
export interface Finding {
  label: string;
  /** The TRE that it was judged by. */
  tail: number;
  isCorrected: boolean;
  /** What a correction of it takes, whether or not it got one. */
  bytes: number;
  /** Its relative output error with no module corrected, and with all that were. */
  errorBefore: number;
  errorAfter: number;
}

function labelsOf(findings: Finding[]): string[] {
  const labels = findings.map(({ label }) => label);
  return withoutCommonPrefix(labels, 2);
}

export function tailChart(findings: Finding[], { tau, worst }: TaptqParameters): BarChart {
  const bytes = findings.map((finding) => finding.bytes);
  return {
    kind: 'bars',
    title: 'Tail error of each module',
    axis: 'Tail relative error',
    format: 'number',
    labels: labelsOf(findings),
    values: findings.map(({ tail }) => tail),
    threshold: worst === undefined ? { parameter: 'tau', value: tau, bytes } : undefined,
  };
}

export function depthChart(findings: Finding[]): CurveChart {
  const labels = labelsOf(findings);
  const pointsOf = (error: 'errorBefore' | 'errorAfter'): [number, number, string][] =>
    findings.map((finding, at) => [at + 1, finding[error], labels[at]]);
  return {
    kind: 'curve',
    title: 'Output error by depth',
    caption: 'On the calibration examples, which the corrections were fitted to.',
    x: { label: 'Module', format: 'number' },
    y: { label: 'Relative error', format: 'percent' },
    series: [
      { label: 'Without corrections', points: pointsOf('errorBefore'), style: 'dashed' },
      { label: 'With corrections', points: pointsOf('errorAfter') },
    ],
  };
}
